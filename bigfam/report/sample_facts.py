"""Gather what a run of `pca` or `relate` knows about each sample, for the report's plots and search, and for MultiQC.

The result is a `Points` (see clouds.py): the samples' names, the *colourings* by which a reader can colour them, their
*facts*, such as sex and call rate, and the *links* to their relatives. A `Model` is the arrays and the summary of the
run; docs/formats.md lists the arrays.

A sample can be in up to three kinds of group, which are kept apart under their own names:

    given label       what the user's table (--labels) says
    assigned group    the labelled group that its scores resemble, as in PREFIX.groups.tsv
    --within group    the group in which `pca --within` has fitted it
"""

from dataclasses import replace

import numpy as np

from bigfam.data.assignment import UNASSIGNED, Assignment
from bigfam.data.cohort import text_array
from bigfam.data.model import LOW_CALL_RATE, OUTLIER, Model
from bigfam.data.pairs import find_pairs
from bigfam.data.relationships import DUPLICATE, FIRST, PARENT, SIBLINGS, UNKNOWN
from bigfam.identity.pedigree_check import CONFIRMED, CONTRADICTED
from bigfam.identity.sample_checks import HETEROZYGOUS, INBRED, MANY_RELATIVES
from bigfam.identity.sex import sex_names
from bigfam.report.clouds import (
    ASSIGNED_GROUP,
    GIVEN_LABEL,
    WITHIN_GROUP,
    Colouring,
    Fact,
    Links,
    Points,
    colour_by_call_rate,
    colour_by_family,
    colour_by_label,
    label_order,
)
from bigfam.report.relatives_sections import sex_differs_from_stated

STATED_SEX = "stated sex"
# The facts that have the same content as a colouring.
_COLOURING_OF_FACT = {
    "Given label": GIVEN_LABEL,
    "Assigned group": ASSIGNED_GROUP,
    "Group of --within": WITHIN_GROUP,
    "Stated sex": STATED_SEX,
    "Family": "family",
}
# How each relationship is shown, closest first. Any other keeps its name.
RELATIONSHIP_LABELS = {
    **{name: name for name in (DUPLICATE, PARENT, SIBLINGS)},
    **{name: f"{name} degree" for name in (FIRST, "second", "third", "fourth")},
}
# The most pairs that a report holds for its search. They take about 1 MB.
_MAX_LINKS = 120_000


def relationship_label(name: str) -> str:
    """Return how a relationship is shown."""
    return "not measured" if name == UNKNOWN else RELATIONSHIP_LABELS.get(name, name)


def swapped_pairs(model: Model) -> np.ndarray:
    """Return the (pairs, 2) indexes of the samples that may have been exchanged."""
    swaps = model.summary.pedigree.swaps if model.summary.pedigree else []
    index_by_name = {name: index for index, name in enumerate(model.sample_names.tolist())} if swaps else {}
    # A fit that the user has subset in Python may lack some of them.
    pairs = [pair for swap in swaps for pair in swap.choices if set(pair) <= index_by_name.keys()]
    return np.array([[index_by_name[name] for name in pair] for pair in pairs], dtype=np.int64).reshape(-1, 2)


def stated_sexes(model: Model) -> np.ndarray:
    """Return "male", "female" or "" for each sample, as the input states it."""
    if "sample_stated_sex" in model:
        return _without_na(model["sample_stated_sex"])
    if "sample_sex" in model:
        return _without_na(sex_names(model["sample_sex"]))
    return np.full(len(model.sample_names), "", dtype=object)


def _without_na(texts: np.ndarray) -> np.ndarray:
    return np.where(texts == "NA", "", texts)


def _sample_flags(model: Model) -> dict[str, np.ndarray]:
    """Return, for each check that was made, a mask of the samples that it flagged. The most serious check is last."""

    def members_of(pairs: np.ndarray) -> np.ndarray:
        return np.bincount(pairs.ravel(), minlength=len(model.sample_names)) > 0

    masks = {"low call rate": model["sample_role"] == LOW_CALL_RATE, "outlier": model["sample_role"] == OUTLIER}
    if "sample_check" in model:
        masks |= {
            name.replace("_", " "): model["sample_check"] == name for name in (INBRED, MANY_RELATIVES, HETEROZYGOUS)
        }
    masks["has a duplicate"] = members_of(model["pair_sample"][model.relationships == DUPLICATE])
    if "pedigree_sample" in model:
        masks["pedigree contradicted"] = members_of(model["pedigree_sample"][model["pedigree_verdict"] == CONTRADICTED])
    if "sample_inferred_sex" in model:
        masks["sex not as stated"] = sex_differs_from_stated(model)
    return masks | {"possibly swapped": members_of(swapped_pairs(model))}


def _flags_fact(flags: dict[str, np.ndarray]) -> Fact:
    """List all of each sample's flags, the most serious first."""
    combination = sum(mask.astype(np.int64) << bit for bit, mask in enumerate(flags.values()))
    texts = np.empty(2 ** len(flags), dtype=object)
    for bits in np.flatnonzero(np.bincount(combination)).tolist():
        texts[bits] = "; ".join(reversed([name for bit, name in enumerate(flags) if bits >> bit & 1])) or "none"
    return Fact("Flags", texts[combination])


def group_facts(groups: Assignment) -> list[Fact]:
    """Return each sample's assigned group, and its most probable groups with their probabilities."""
    facts = [Fact("Assigned group", groups.group)]
    for is_broad in (True, False) if groups.summary.broad_groups else (False,):
        (names, probabilities), kind = groups.most_probable(is_broad), "broad group" if is_broad else "group"
        facts += [
            Fact(f"Most similar {kind}", _without_na(names)),
            Fact(f"Probability of that {kind}", probabilities, 2),
        ]
    return facts


def _facts(model: Model, labels: np.ndarray | None, groups: Assignment | None, flags: Fact) -> list[Fact]:
    """Return the facts that the model has for at least one sample."""

    def text(title: str, name: str) -> list[Fact]:
        return [Fact(title, _without_na(model[name]))] if name in model else []

    def number(title: str, name: str, decimals: int, lowest: float = -np.inf) -> list[Fact]:
        """A value below `lowest` stands for an unknown one."""
        return [Fact(title, np.where(model[name] >= lowest, model[name], np.nan), decimals)] if name in model else []

    def yes_or_no(title: str, name: str) -> list[Fact]:
        return [Fact(title, text_array(["no", "yes"])[model[name].astype(int)])] if name in model else []

    facts = [
        flags,
        *yes_or_no("New sample", "sample_is_new"),
        Fact("Stated sex", stated_sexes(model)),
        *text("Inferred sex", "sample_inferred_sex"),
        *text("Likely aneuploidy", "sample_sex_aneuploidy"),
        *([] if labels is None else [Fact("Given label", labels)]),
        *(group_facts(groups) if groups else []),
        *text("Group of --within", "sample_within_group"),
        *number("Call rate", "sample_call_rate", 3),
        *number("Heterozygosity", "sample_heterozygosity", 2),
        *number("Mendel errors", "sample_mendel_errors", 0, lowest=0),
        *number("Relatives", "sample_n_relatives", 0, lowest=0),
        *number("Family", "sample_family", 0, lowest=1),
        *(yes_or_no("In the unrelated set", "sample_unrelated") if model.summary.relatives_were_sought else []),
    ]
    return [fact for fact in facts if (fact.values != "" if fact.decimals is None else ~np.isnan(fact.values)).any()]


def _links(model: Model) -> Links:
    """Return the pairs that do not confirm the pedigree, with what it states, and then the other related pairs."""
    index, kinship, names = model["pair_sample"], model["pair_kinship"], model.relationships
    conflicts = np.zeros(0, dtype=int)
    is_listed, texts = np.ones(len(index), dtype=bool), []
    if "pedigree_sample" in model:
        verdict = model["pedigree_verdict"]
        conflicts = np.flatnonzero(verdict != CONFIRMED)
        conflicts = conflicts[np.argsort(verdict[conflicts] != CONTRADICTED, kind="stable")][: _MAX_LINKS // 2]
        is_listed = find_pairs(model["pedigree_sample"][np.sort(conflicts)], index) < 0
        columns = (model[f"pedigree_{name}"][conflicts].tolist() for name in ("observed", "stated", "verdict"))
        texts = [
            f"{relationship_label(observed)}; the pedigree says {relationship_label(stated)} ({outcome})"
            for observed, stated, outcome in zip(*columns, strict=True)
        ]
    listed = np.flatnonzero(is_listed)
    shown = listed[np.sort(np.argsort(-kinship[listed], kind="stable")[: _MAX_LINKS - len(conflicts)])]
    index, kinship, texts = index[shown], kinship[shown], texts + list(map(relationship_label, names[shown].tolist()))
    if len(conflicts):
        index = np.concatenate([model["pedigree_sample"][conflicts], index])
        kinship = np.concatenate([model["pedigree_kinship"][conflicts], kinship])
    return Links(
        index, [Fact("Relationship", text_array(texts)), Fact("Kinship", kinship, 3)], len(shown) < len(listed)
    )


def _group_colourings(model: Model, labels: np.ndarray | None, groups: Assignment | None) -> list[Colouring]:
    """Return a colouring for each kind of group. A group has the same colour as the label of the same name."""
    colourings = [] if labels is None else [colour_by_label(GIVEN_LABEL, labels, "no label")]
    if groups:
        order = [*([] if labels is None else label_order(labels)), *groups.names, *groups.summary.broad_names]
        colourings.append(colour_by_label(ASSIGNED_GROUP, groups.group, UNASSIGNED, list(dict.fromkeys(order))))
    if "sample_within_group" in model:
        colourings.append(colour_by_label(WITHIN_GROUP, _without_na(model["sample_within_group"]), "none"))
    return colourings


def sample_points(model: Model, labels: np.ndarray | None = None, groups: Assignment | None = None) -> Points:
    """Return the model's samples. `labels` gives each a label or "", and `groups` is the assignment made from those."""
    family, flags = model["sample_family"], _sample_flags(model)
    flag_codes = np.select(list(flags.values())[::-1], range(len(flags), 0, -1))  # of each sample's most serious flag
    membership_legend = [(1, "without relatives"), (2, "in a family"), (0, "")]
    colourings = [
        *_group_colourings(model, labels, groups),
        # The tooltip names the family, so it need not also say whether the sample is in one.
        Colouring("relatives", 1 + (family > 0), membership_legend, in_tooltip=False),
        colour_by_family(family),
        colour_by_call_rate(model["sample_call_rate"]),
        Colouring("check", flag_codes, [*enumerate(flags, 1), (0, "nothing found")]),
    ]
    if "sample_stated_sex" in model:
        colourings.append(colour_by_label(STATED_SEX, model["sample_stated_sex"], "not stated", ["male", "female"]))
    titles = {colouring.title for colouring in colourings}
    facts = [
        replace(fact, colouring_title=title) if (title := _COLOURING_OF_FACT.get(fact.title)) in titles else fact
        for fact in _facts(model, labels, groups, _flags_fact(flags))
    ]
    return Points(model.sample_names.tolist(), colourings, flag_codes > 0, facts, _links(model))
