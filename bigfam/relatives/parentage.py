"""The stated pedigree as a graph of people, each with up to two parents.

A *person* is an individual in the pedigree, whether genotyped or not. A genotyped person's number is the index of that
person's (first) sample in the input. The people that only --fam lists come next, and then the parents who are only
named.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from bigfam.data.cohort import Samples
from bigfam.errors import BigfamError
from bigfam.utils.words import first_few

# The spellings of an unknown parent, or of no family, that hold even if a sample has such an ID.
MISSING_IDS = {"", "0", ".", "NA", "-9"}
# Further spellings of an unknown parent, in lower case, as Python, R, SQL and spreadsheets write it. They hold unless
# they are a person's ID.
_MISSING_WORDS = {
    *("na", "n/a", "#n/a", "<na>", "nan", "none", "null", "\\n", "nil", "unknown", "unk", "missing"),
    *("-", "--", "?", "*", "-1", "-99", "-999", "0.0", "-9.0"),
}
# The message about a cycle names at most this many of its people.
_MAX_NAMES_IN_CYCLE = 10


def _placeholders(people: Samples) -> tuple[set[str], list[str]]:
    """Return the IDs of parents that stand for no person, and those of them that are no usual word for that.

    The latter are nobody's ID, and are given as both the father and the mother of one person. That would otherwise be
    selfing, which therefore counts only if the parent has a row of its own.
    """
    fathers, mothers = (list[str]() if ids is None else ids.tolist() for ids in (people.father, people.mother))
    unlisted = {*fathers, *mothers} - MISSING_IDS
    unlisted -= set(people.iid.tolist()) if unlisted else set()
    words = {name for name in unlisted if name.lower() in _MISSING_WORDS}
    others = unlisted - words
    doubled = {father for father, mother in zip(fathers, mothers, strict=False) if father == mother} & others
    return MISSING_IDS | words | doubled, sorted(doubled)


@dataclass(frozen=True)
class Parentage:
    """The stated parents of each person.

    Attributes
    ----------
    person
        Each sample's person number. Two samples have the same if one person is in both inputs of `relate --against`
        (the new samples and an existing cohort), or after `with_twins`.
    parents
        (people, 2): the person numbers of the father and the mother, or −1 if unknown.
    guessed_placeholders
        The IDs that were taken for an unknown parent, although they are no usual word for one.
    """

    person: np.ndarray
    parents: np.ndarray
    guessed_placeholders: tuple[str, ...] = ()

    @classmethod
    def of(cls, samples: Samples, origin: str, person: np.ndarray | None = None) -> Self:
        """Resolve the parents' IDs to person numbers. By default, each sample is a different `person`.

        As in plink, a parent is looked up within the child's family ID. There are two exceptions, for inputs such as a
        VCF that have no real family IDs. If every family ID equals the sample ID, family IDs are ignored. And a person
        whose family ID is 0, or is its own ID and nobody else's, can be a parent in any family.

        Raises `BigfamError`, naming the input as `origin`, if someone is their own ancestor.
        """
        n_samples = len(samples)
        people = samples.followed_by(samples.ungenotyped) if samples.ungenotyped else samples
        number = np.arange(len(people))
        number[:n_samples] = number[:n_samples] if person is None else person
        has_family_ids = not (people.fid_or_iid == people.iid).all()
        fids = people.fid_or_iid.tolist() if has_family_ids else ["0"] * len(people)
        ids, family_size = list(zip(fids, people.iid.tolist(), strict=True)), Counter(fids)
        person_by_id: dict[tuple[str, str], int] = {}
        person_without_family: dict[str, int] = {}
        for row, ((fid, iid), own_number) in enumerate(zip(ids, number.tolist(), strict=True)):
            if row >= n_samples:  # under --against, such a row of --fam may describe a sample of the cohort
                number[row] = own_number = person_by_id.get((fid, iid), person_without_family.get(iid, row))
            person_by_id[fid, iid] = own_number
            if fid == "0" or (fid == iid and family_size[fid] == 1):
                person_without_family[iid] = own_number

        placeholders, guessed = _placeholders(people)
        stated_parents, n_people = np.full((len(people), 2), -1), len(people)
        for side, parent_ids in enumerate((people.father, people.mother)):
            for row, parent_id in enumerate(() if parent_ids is None else parent_ids):
                if parent_id in placeholders:
                    continue
                fallback_number = person_without_family.get(parent_id, n_people)
                stated_parents[row, side] = person_by_id.setdefault((fids[row], parent_id), fallback_number)
                if stated_parents[row, side] == n_people:  # the first mention of a parent who has no row
                    n_people += 1
        # A person with two rows gets the parents that either of them states.
        parents = np.full((n_people, 2), -1)
        np.maximum.at(parents, number, stated_parents)
        parentage = cls(number[:n_samples], parents, tuple(guessed))
        if cycle := parentage._find_cycle():
            names = first_few([repr(people.name(member)) for member in cycle], _MAX_NAMES_IN_CYCLE)
            path = f" Each of {names} is a child of the next, and the last is a child of the first."
            raise BigfamError(
                f"{origin}: {people.name(cycle[0])!r} is its own ancestor.{path * (len(cycle) > 1)} Correct the "
                "parents' columns."
            )
        return parentage

    def _find_cycle(self) -> list[int]:
        """Return some people of whom each is a child of the next, and the last of the first. Empty if none are."""
        # Remove the people whose parents are all unknown or removed, until only cycles and their descendants are left.
        is_left = np.append(np.ones(len(self.parents), dtype=bool), False)  # the last entry is for the parent −1
        left = np.arange(len(self.parents))
        while not (has_parent_left := is_left[self.parents[left]].any(axis=1)).all():
            is_left[left[~has_parent_left]], left = False, left[has_parent_left]
        if not len(left):
            return []
        step_by_person, current = dict[int, int](), int(left[0])
        while current not in step_by_person:
            step_by_person[current] = len(step_by_person)
            current = int(self.parents[current][is_left[self.parents[current]]][0])
        return list(step_by_person)[step_by_person[current] :]

    def of_samples(self, kept_samples: np.ndarray) -> Self:
        """Return the parentage of the samples at these indexes. Everyone else counts as not genotyped."""
        return replace(self, person=self.person[kept_samples])

    def with_twins(self, twins: np.ndarray) -> Self:
        """Return the parentage in which each of the (pairs, 2) samples is one person.

        That holds genetically for identical twins. Each is then a parent of the other's children.
        """
        same = np.append(np.arange(len(self.parents)), -1)  # the last entry maps the parent −1 to itself
        for first, second in self.person[twins].tolist():
            same[same == same[first]] = same[second]
        parents = np.full_like(self.parents, -1)
        np.maximum.at(parents, same[:-1], same[self.parents])
        merged = replace(self, person=same[self.person], parents=parents)
        return self if merged._find_cycle() else merged  # one of two duplicates is stated to descend from the other

    @property
    def sample_parents(self) -> np.ndarray:
        """(samples, 2): the person numbers of each sample's father and mother, or −1 if unknown."""
        return self.parents[self.person]

    @property
    def genotyped_parents(self) -> np.ndarray:
        """(samples, 2): the indexes of the first samples of each sample's father and mother, or −1 if there is none."""
        first_sample = np.full(len(self.parents) + 1, -1)  # the last entry is for the parent −1
        genotyped_people, first_rows = np.unique(self.person, return_index=True)
        first_sample[genotyped_people] = first_rows
        return first_sample[self.sample_parents]

    @property
    def transmission_matrix(self) -> sparse.csr_array:
        """The (people, people) share of the row's genome from the column as its parent: ½, or 1 if selfed."""
        children, side = np.nonzero(self.parents >= 0)
        entries = (np.full(len(children), 0.5), (children, self.parents[children, side]))
        return sparse.csr_array(entries, shape=(len(self.parents),) * 2)


def states_parents(samples: Samples) -> bool:
    """Return whether any sample has a stated father or mother."""
    people = samples.followed_by(samples.ungenotyped) if samples.ungenotyped else samples
    columns = [ids for ids in (people.father, people.mother) if ids is not None and not MISSING_IDS.issuperset(ids)]
    if not columns:
        return False
    placeholders, guessed = _placeholders(people)
    return bool(guessed) or not all(placeholders.issuperset(ids) for ids in columns)
