"""Groups that are nested in broader ones (--broad-labels)."""

from pathlib import Path

import numpy as np
import pytest
from helpers import dataset, ok, random_calls, refused, table, write_bed

import bigfam

# Two continents. The first has two labels that nothing distinguishes, and the second has one.
G = random_calls(0, 1500, 132, populations=2, spread=0.15)
FINE = np.array(["north", "island", "south", "island"] * 30, dtype=object)
BROAD = np.array(["mainland", "island"] * 60, dtype=object)


@pytest.fixture(scope="module")
def fit():
    return bigfam.pca(dataset(G[:, :120]), n_components=2, relatives="none", prune=False)


def write_labels(broad=BROAD, name="superpopulation"):
    rows = (f"s{index}\t{fine}\t{continent}\n" for index, (fine, continent) in enumerate(zip(FINE, broad, strict=True)))
    Path("labels.tsv").write_text(f"IID\tpopulation\t{name}\n" + "".join(rows))
    return "labels.tsv"


def test_a_sample_that_no_group_fits_gets_its_broad_group(fit):
    new = dataset(G[:, 120:], iid=list("abcdefghijkl"))
    flat = bigfam.project(fit, new, labels=FINE).compute()
    nested = bigfam.project(fit, new, labels=FINE, broad_labels=BROAD, mixture=True).compute()
    assert flat["sample_group"].values.tolist() == ["unassigned", "island"] * 6
    assert (
        nested["sample_group"].values.tolist()
        == nested["sample_broad_group"].values.tolist()
        == ["mainland", "island"] * 6
    )
    np.testing.assert_allclose(nested["sample_group_probability"], flat["sample_group_probability"])
    assert nested["broad_group_id"].values.tolist() == ["island", "mainland"]
    np.testing.assert_allclose(nested["sample_mixture"][:, 1], [1, 0] * 6, atol=0.1)
    assert nested.attrs["groups"]["broad_accuracy"] == 1 and nested.attrs["groups"]["accuracy"] < 0.85


def test_one_table_gives_both_levels_to_pca(here):
    path = write_labels()
    output = ok("pca", write_bed("c.bed", G), "--out", "x", "-k", 2, "--labels", path, "--broad-labels", path)
    groups = table("x.groups.tsv")
    assert list(groups)[2:] == [
        *("group", "probability", "broad_group", "broad_probability", "fine_group", "fine_probability"),
        *("island", "mainland", "north", "south"),
    ]
    is_broad = groups["group"] == "mainland"
    assert is_broad.sum() > 55 and f"{is_broad.sum()} to a broad group only" in output.out
    np.testing.assert_allclose(
        groups["probability"][is_broad], (groups["north"] + groups["south"])[is_broad], atol=1e-5
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"broad": np.r_[["island"], BROAD[1:]]}, "labelled 'north' in both 'island' and 'mainland'"),
        ({"broad": np.where(BROAD == "mainland", "north", BROAD)}, "'north' names both a group and a different broad"),
        ({"name": "colour"}, "Name it superpopulation"),
    ],
)
def test_labels_that_are_not_nested_are_refused(changes, cause, here):
    path = write_labels(**changes)
    assert cause in refused("pca", write_bed("c.bed", G), "--out", "x", "--labels", path, "--broad-labels", path)
