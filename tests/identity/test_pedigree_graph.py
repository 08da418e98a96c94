"""The pedigree as a graph of people: those without genotypes, twins, inbreeding, selfing and the parents' sexes."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from breeding import N_VARIANTS, Breeder, calls
from helpers import dataset, ok, shared, table, write_bed
from hypothesis import given, settings
from hypothesis import strategies as st
from sex_chromosomes import N_AUTOSOMAL, simulate_with_x

import bigfam
from bigfam.relatives.parentage import Parentage
from bigfam.relatives.pedigree import pedigree_pairs


@settings(deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99)), min_size=7, max_size=7))
def test_expected_kinship_is_that_of_the_recursion(draws):
    """Any earlier person, or nobody, can be either parent, which gives loops and selfing."""
    parents = np.array([[draw % (person + 1) - 1 for draw in both] for person, both in enumerate(draws)])

    @cache
    def kinship(a, b):
        a, b = max(a, b), min(a, b)
        if b < 0:
            return 0
        return (1 + kinship(*parents[a])) / 2 if a == b else sum(kinship(parent, b) for parent in parents[a]) / 2

    pairs = pedigree_pairs(Parentage(np.arange(7), parents), "", 1e-9)
    expected = {(a, b): kinship(a, b) for a in range(7) for b in range(a) if kinship(a, b)}
    assert dict(zip(map(tuple, pairs.index.tolist()), pairs.kinship, strict=True)) == pytest.approx(expected)


def relate(true_parents, stated_parents=None, twins=None, unknown="0", sexes=None, n_chromosomes=20):
    """Breed a pedigree among 55 strangers, and run `relate` with it in --fam. Return the output and the verdicts.

    Names in lower case are not genotyped. `twins` maps a name to the earlier one whose genotypes it has.
    """
    breeder = Breeder(0.02, count=1, seed=4)
    everyone = {f"U{number}": breeder.person(0) for number in range(55)}
    for child, parents in true_parents.items():
        bred = breeder.child(*(everyone.setdefault(name, breeder.person(0)) for name in parents))
        everyone[child] = everyone[twins[child]] if child in (twins or {}) else bred
    stated = true_parents if stated_parents is None else stated_parents
    rows = [["0", name, *stated.get(name, [unknown] * 2), (sexes or {}).get(name, "0"), "-9"] for name in everyone]
    Path("all.fam").write_text("".join(" ".join(row) + "\n" for row in rows))
    names = [name for name in everyone if name[0].isupper()]
    chromosome = (1 + np.arange(N_VARIANTS) * n_chromosomes // N_VARIANTS).astype(str)
    write_bed(
        "c.bed", calls([everyone[name] for name in names]), iid=names, fid=["0"] * len(names), chromosome=chromosome
    )
    output = ok("relate", "c.bed", "--fam", "all.fam", "--out", "run")
    rows = table("run.pedigree.tsv").values if Path("run.pedigree.tsv").exists() else []
    return output, {" ".join(sorted(row[1:4:2])): row[7] for row in rows}


def test_people_without_genotypes_link_their_relatives(here):
    output, verdicts = relate({"p": ("GF", "GM"), "C": ("p", "q"), "AUNT": ("GF", "GM")})
    assert verdicts == dict.fromkeys(["C GF", "C GM", "AUNT C", "AUNT GF", "AUNT GM"], "confirmed")
    ok("convert", "c.bed", "--fam", "all.fam", "--out", "c.zarr")
    ok("relate", "c.zarr", "--out", "stored")
    assert Path("stored.pedigree.tsv").read_text() == Path("run.pedigree.tsv").read_text()
    assert not output.err


def test_identical_twins_are_each_the_parent_of_the_others_child(here):
    parents = {"A": ("f", "m"), "B": ("f", "m"), "CA": ("A", "x"), "CB": ("B", "y")}
    output, verdicts = relate(parents, twins={"B": "A"})
    assert verdicts == dict.fromkeys(["A CA", "A CB", "B CA", "B CB", "CA CB"], "confirmed") | {"A B": "unsure"}
    assert not output.err


def test_a_child_of_siblings_and_double_first_cousins_are_confirmed(here):
    parents = {"a": ("f", "m"), "b": ("f", "m"), "c": ("g", "n"), "d": ("g", "n")}
    parents |= {"X": ("a", "c"), "Y": ("b", "d"), "S": ("h", "o"), "T": ("h", "o"), "I": ("S", "T")}
    assert relate(parents)[1] == dict.fromkeys(["X Y", "S T", "I S", "I T"], "confirmed")


def test_selfing_is_confirmed_or_contradicted_by_the_child(here):
    verdicts = relate({"SELFED": ("P", "P"), "CROSSED": ("Q", "r")}, {"SELFED": ("P", "P"), "CROSSED": ("Q", "Q")})[1]
    assert verdicts == {"P SELFED": "confirmed", "CROSSED Q": "contradicted"}


@pytest.mark.parametrize(("word", "is_usual"), [("None", True), ("nan", True), ("-", True), ("inconnu", False)])
def test_any_word_for_an_unknown_parent_links_nobody(word, is_usual, here):
    output, verdicts = relate({"C": ("F", "M"), "D": ("x", "N")}, {"C": ("F", "M"), "D": (word, "N")}, unknown=word)
    assert verdicts == dict.fromkeys(["C F", "C M", "D N"], "confirmed")
    assert not output.err if is_usual else f"both father and mother: {word!r}" in output.err


def test_a_person_may_be_called_none(here):
    assert relate({"C": ("None", "m")})[1] == {"C None": "confirmed"}


def test_a_cycle_names_its_people_and_not_their_descendants(here):
    output = relate({"b": ("A", "x"), "C": ("b", "y"), "D": ("C", "z")}, {"b": "A0", "C": "b0", "A": "C0", "D": "C0"})[
        0
    ]
    assert "'A' is its own ancestor. Each of 'A', 'C', 'b' is a child of the next" in " ".join(output.err.split())


def test_a_female_father_and_a_male_mother_are_contradicted_and_put_right():
    g, labels = simulate_with_x()  # the even samples are male
    rng, father, mother = np.random.default_rng(1), ["0"] * 120, ["0"] * 120
    for child, parents in ((10, (2, 3)), (11, (16, 17))):
        g[:N_AUTOSOMAL, child] = rng.binomial(1, g[:N_AUTOSOMAL, parents] / 2).sum(axis=1)
    father[10], mother[10], father[11], mother[11] = "s2", "s3", "s17", "s16"
    ds = dataset(g, iid=[f"s{index}" for index in range(120)], **labels)
    result = bigfam.relate(ds.assign(sample_paternal_id=("samples", father), sample_maternal_id=("samples", mother)))
    assert result["pedigree_verdict"].values.tolist() == ["confirmed"] * 2 + ["contradicted"] * 2
    assert result.attrs["warning_codes"].count("parent_of_other_sex") == 1
    assert result["sample_inferred_paternal_id"].values[10:12].tolist() == ["s2", "s16"]
    assert result["sample_inferred_maternal_id"].values[10:12].tolist() == ["s3", "s17"]


def inferred_parents():
    """Return the father and mother of each sample that has one in run.inferred.fam."""
    rows = map(str.split, Path("run.inferred.fam").read_text().splitlines())
    return {row[1]: tuple(row[2:4]) for row in rows if row[2:4] != ["0", "0"]}


def test_only_parents_beyond_doubt_are_inferred(here):
    parents = {
        "C": ("F", "M"), "G": ("C", "x"),  # a trio, and its child's child
        "S1": ("y", "N"), "S2": ("y", "N"),  # a mother of two siblings
        "D": ("E", "z"),  # a pair alone has no direction
        "H1": ("H", "h1"), "H2": ("H", "h2"),  # nor has a father of half siblings, who could be his parent and child
        "T1": ("t", "u"), "T2": ("t", "u"), "K": ("T1", "L"),  # either twin could be the father
    }  # fmt: skip
    sexes = dict.fromkeys(["F", "C", "E", "H", "H1", "T1", "T2"], "1") | dict.fromkeys(["N", "H2", "D", "L"], "2")
    relate(parents, {}, twins={"T2": "T1"}, sexes=sexes)
    expected = {"C": ("F", "M"), "G": ("C", "0"), "S1": ("0", "N"), "S2": ("0", "N"), "K": ("0", "L")}
    assert inferred_parents() == expected

    relate(parents, {"D": ("E", "0"), "C": ("U0", "M"), "F": ("C", "0")}, twins={"T2": "T1"}, sexes=sexes)
    assert inferred_parents() == expected | {"D": ("E", "0")}


def test_no_parents_are_inferred_from_two_chromosomes(here):
    assert relate({"C": ("F", "M")}, n_chromosomes=2)[1] == dict.fromkeys(["C F", "C M"], "confirmed")
    assert not Path("run.inferred.fam").exists()


@pytest.mark.slow
def test_real_trios_are_recovered_without_their_pedigree(here):
    ds = bigfam.open_genotypes(shared("kg433_trios") / "kg433.bed")
    ids = ds["sample_id"].values
    true_parents = np.column_stack([ds["sample_paternal_id"], ds["sample_maternal_id"]])
    bigfam.relate(ds.drop_vars(["sample_paternal_id", "sample_maternal_id", "sample_family_id"]), out="run")
    inferred, truth = inferred_parents(), dict(zip(ids, map(tuple, true_parents), strict=True))
    trios = [child for child, both in truth.items() if set(both) <= set(ids)]
    missed = [child for child in trios if inferred.get(child) != truth[child]]
    assert len(trios) == 129 and missed == ["HG00733", "HG02024"]  # each of their parents has a duplicate
    assert all({*parents} <= {"0", *truth[child]} for child, parents in inferred.items())
    # The file serves as a pedigree, in which each parent has its child's family ID.
    again = bigfam.relate(ds, fam="run.inferred.fam").attrs["pedigree"]["verdicts"]
    assert again["contradicted"] == 0 and again["confirmed"] >= 2 * 127
