"""The files that `relate` and `pca` write for association studies, and the files that they accept as input.

The outputs are the table of relatives, the unrelated set and the sparse genetic relationship matrix (GRM). `ok` and
`refused` run the command line and expect success or an error; `table` reads an output as a DataFrame.
"""

import itertools
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.io
from breeding import Breeder, calls
from helpers import NO_FILTERS_FLAGS, dataset, ok, refused, related, table, write_bed, write_vcf, written_scores
from hypothesis import given
from hypothesis import strategies as st

import bigfam
from bigfam.data.pairs import Pairs
from bigfam.relatives.families import grm, unrelated
from bigfam.relatives.families.nearest_valid import nearest_valid
from bigfam.relatives.families.unrelated import largest_unrelated

FAMILIES = {"pedigree": 4, "twins": 3, "halfsibs": 5, "trio": 5}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A folder with a simulated cohort that has families (c.bed), and the outputs of `relate` on it (run.*)."""
    folder = tmp_path_factory.mktemp("study")
    bigfam.simulate(260, 15_000, n_populations=2, fst=0.1, families=FAMILIES, missing=0.005, out=folder / "c.bed")
    ok("relate", folder / "c.bed", "--out", folder / "run", "--grm", "gcta")
    return folder


@pytest.mark.slow
def test_the_table_names_each_relationship(study):
    pairs, fam = table(study / "run.relatives.tsv"), pd.read_csv(study / "c.fam", sep="\t", header=None, index_col=1)
    header = "FID1 IID1 FID2 IID2 kinship k0 k2 king relationship ibd1 ibd2 kinship_se estimator"
    assert " ".join(pairs.columns) == header
    assert (pairs["FID1"] == pairs["FID2"]).all()
    parents = [fam.loc[pairs[side], [2, 3]].to_numpy() for side in ("IID1", "IID2")]
    is_parent_child = (parents[0] == pairs[["IID2"]].to_numpy()).any(axis=1) | (
        parents[1] == pairs[["IID1"]].to_numpy()
    ).any(axis=1)
    np.testing.assert_array_equal(pairs["relationship"] == "parent-child", is_parent_child)
    counts = pairs["relationship"].value_counts()
    assert (counts["duplicate"], counts["siblings"], counts["parent-child"]) == (3, 12, 58)
    assert set(counts.index) == {"duplicate", "parent-child", "siblings", "second", "third"}


@pytest.mark.slow
def test_pca_writes_the_same_files_as_relate_and_reads_its_own_table_back(study, here):
    ok("pca", study / "c.bed", "--out", "run", "--no-report")
    for suffix in ("relatives.tsv", "unrelated.id", "related.id"):
        assert Path(f"run.{suffix}").read_text() == (study / f"run.{suffix}").read_text()
    without_outlier_score = [line.rpartition("\t")[0] for line in Path("run.samples.tsv").read_text().splitlines()]
    assert without_outlier_score == (study / "run.samples.tsv").read_text().splitlines()
    ok("kinship", study / "c.bed", "--out", "king")
    assert Path("run.kin0").read_text() == Path("king.kin0").read_text()
    scores, pairs = written_scores("run"), Path("run.relatives.tsv").read_text()
    for prefix in ("again", "run"):
        ok("pca", study / "c.bed", "--out", prefix, "--relatives", "run.relatives.tsv", "--no-report")
        np.testing.assert_array_equal(written_scores(prefix), scores)
        assert Path(f"{prefix}.relatives.tsv").read_text() == pairs
    assert "is an input" in refused("pca", study / "c.bed", "--out", "run", "--keep", "run.unrelated.id")


def test_pairs_without_a_kinship_are_read_back_too(study, here):
    ok("relate", study / "c.bed", "--out", "fid", "--relatives", "fid")
    assert (
        "17, the largest of 10"
        in ok("relate", study / "c.bed", "--out", "again", "--relatives", "fid.relatives.tsv").out
    )
    assert "needs every pair's kinship" in refused(
        "relate", study / "c.bed", "--out", "x", "--relatives", "fid", "--grm", "gcta"
    )


@pytest.mark.slow
def test_the_result_of_relate_merges_with_the_input_and_is_accepted_as_relatives(study, here):
    ds = bigfam.open_genotypes(study / "c.bed")
    result = bigfam.relate(ds, out="own", grm="gcta")
    assert Path("own.grm.sp").read_text() == (study / "run.grm.sp").read_text()
    unrelated_ds = ds.merge(result, compat="no_conflicts").isel(samples=result["sample_unrelated"].values)
    assert unrelated_ds["sample_id"].values.tolist() == table(study / "run.unrelated.id")["IID"].tolist()
    assert related(bigfam.pca(ds, relatives=result)) == related(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "max_kinship", "n_excluded"), [([], 0, 4 * 6 + 3 + 5 + 5), (["--unrelated-kinship", 0.354], 0.354, 3)]
)
def test_the_unrelated_set_has_no_related_pair_and_excludes_the_fewest_samples(
    study, here, flags, max_kinship, n_excluded
):
    ok("relate", study / "c.bed", "--out", "run", *flags)
    pairs, included, excluded = (table(f"run.{suffix}") for suffix in ("relatives.tsv", "unrelated.id", "related.id"))
    assert sorted([*included["IID"], *excluded["IID"]]) == sorted(table("run.samples.tsv")["IID"])
    assert not pairs[pairs["kinship"] > max_kinship][["IID1", "IID2"]].isin(set(included["IID"])).all(axis=1).any()
    assert len(excluded) == n_excluded  # a pedigree of ten keeps only its four founders


def test_priority_samples_are_kept_in_the_unrelated_set(study, here):
    fam = pd.read_csv(study / "c.fam", sep="\t", header=None)
    children = fam[(fam.groupby(0)[0].transform("size") == 3) & (fam[2] != "0")][1]
    assert set(children).isdisjoint(table(study / "run.unrelated.id")["IID"])
    Path("cases").write_text("\n".join(children))
    ok("relate", study / "c.bed", "--out", "run", "--priority", "cases")
    assert set(children) <= set(table("run.unrelated.id")["IID"])
    assert "Lower --min-kinship" in refused("relate", study / "c.bed", "--out", "x", "--unrelated-kinship", 0.01)


def n_kept_by_plink2(adjacency):
    """Return the size of the unrelated set under the greedy rule in plink2's documentation, implemented naively.

    While related pairs remain, remove the partner of a sample that has one relative, or else the sample with the most.
    """
    adjacency, n_kept = adjacency.copy(), len(adjacency)
    while adjacency.any():
        degree = adjacency.sum(axis=1)
        removed = adjacency[np.argmax(degree == 1)].argmax() if (degree == 1).any() else degree.argmax()
        adjacency[removed], adjacency[:, removed] = False, False
        n_kept -= 1
    return n_kept


def random_graph(seed, n, density):
    """Return random related pairs among `n` samples, as `Pairs` and as a symmetric Boolean matrix."""
    adjacency = np.tril(np.random.default_rng(seed).random((n, n)) < density, -1)
    return Pairs.of(np.argwhere(adjacency)), adjacency | adjacency.T


@given(st.integers(0, 999), st.floats(0.05, 0.6), st.lists(st.integers(0, 11), max_size=5))
def test_the_unrelated_set_of_a_small_graph_is_the_largest_possible(seed, density, priority_samples):
    (pairs, adjacency), priority = random_graph(seed, 12, density), np.isin(np.arange(12), priority_samples)
    subsets = np.array(list(itertools.product([False, True], repeat=12)))
    unrelated_subsets = subsets[~(subsets @ adjacency & subsets).any(axis=1)]
    is_kept = largest_unrelated(pairs, np.arange(12), priority)
    assert not adjacency[np.ix_(is_kept, is_kept)].any()
    assert (is_kept & priority).sum() == (unrelated_subsets & priority).sum(axis=1).max()
    assert (
        is_kept.sum()
        == unrelated_subsets[(unrelated_subsets[:, priority] == is_kept[priority]).all(axis=1)].sum(axis=1).max()
    )


def test_small_families_solved_together_keep_the_same_samples_as_one_by_one(monkeypatch):
    rng, n = np.random.default_rng(0), 1200
    index = rng.integers(0, 8, (1300, 2)) + 8 * rng.integers(0, n // 8, (1300, 1))
    arguments = Pairs.of(index[index[:, 0] != index[:, 1]]), rng.permutation(n), rng.random(n) < 0.1
    together = largest_unrelated(*arguments)
    monkeypatch.setattr(unrelated, "_MAX_BATCHED_SAMPLES", 0)
    np.testing.assert_array_equal(together, largest_unrelated(*arguments))


@given(st.integers(0, 999), st.floats(0.01, 0.3))
def test_the_unrelated_set_of_a_large_graph_is_at_least_as_large_as_plink2s(seed, density):
    pairs, adjacency = random_graph(seed, 160, density)
    graph = {sample: set(np.flatnonzero(row).tolist()) for sample, row in enumerate(adjacency)}
    assert len(unrelated._plink2_unrelated_set(graph)) == n_kept_by_plink2(adjacency)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unrelated, "_MAX_INTEGER_PROGRAM_SAMPLES", 0)
        is_kept = largest_unrelated(pairs, np.arange(160), np.zeros(160, dtype=bool))
    assert not adjacency[np.ix_(is_kept, is_kept)].any()
    assert is_kept.sum() >= n_kept_by_plink2(adjacency)


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not on PATH")
def test_plink2_reads_the_sample_lists(study, here):
    for name in ("unrelated", "related"):
        list_path = study / f"run.{name}.id"
        subprocess.run(
            ["plink2", "--bfile", study / "c", "--keep", list_path, "--write-samples"], check=True, capture_output=True
        )
        assert Path("plink2.id").read_text() == list_path.read_text()


@pytest.mark.slow
def test_the_sparse_grm_agrees_with_the_tables_in_both_formats(study, here):
    ok("relate", study / "c.bed", "--out", "run", "--grm", "saige")
    samples, pairs = table("run.samples.tsv"), table("run.relatives.tsv")
    matrix, entries = scipy.io.mmread("run.mtx").toarray(), np.loadtxt(study / "run.grm.sp")
    row, column = entries[:, :2].astype(int).T
    assert (row >= column).all()
    np.testing.assert_array_equal(matrix[row, column], entries[:, 2])
    assert np.count_nonzero(np.tril(matrix)) == len(entries)
    assert Path("run.mtx.sampleIDs.txt").read_text().split() == samples["IID"].tolist()
    assert (study / "run.grm.id").read_text().split() == samples[["FID", "IID"]].to_numpy().ravel().tolist()
    family = samples["family"].to_numpy()
    is_in_block = ((family[:, None] == family) & (family > 0)) | np.eye(260, dtype=bool)
    assert not matrix[~is_in_block].any() and matrix.min() == 0
    assert np.count_nonzero(matrix) > 260 + 2 * len(pairs)  # some pairs of a block are not listed
    index_by_id = pd.Series(range(260), samples["IID"])
    np.testing.assert_allclose(
        matrix[index_by_id[pairs["IID1"]], index_by_id[pairs["IID2"]]], 2 * pairs["kinship"], atol=0.004
    )
    np.testing.assert_allclose(matrix.diagonal(), 1 + samples["inbreeding"], atol=0.004)
    assert np.linalg.eigvalsh(matrix)[0] > 5e-4


def test_an_indefinite_block_keeps_its_listed_entries_nearly_unchanged():
    """The estimates between sixty pairs of siblings are so noisy that it is indefinite, also without negative ones."""
    noise = np.tril(np.random.default_rng(0).normal(0, 0.15, (120, 120)), -1)
    listed = np.kron(np.eye(60), [[1, 0.5], [0.5, 1]])
    block = np.where(listed > 0, listed, noise + noise.T)
    assert max(np.linalg.eigvalsh(block)[0], np.linalg.eigvalsh(block.clip(0))[0]) < -1
    valid = nearest_valid(block[None], listed[None] > 0)[0]
    assert valid.min() >= 0 and np.linalg.eigvalsh(valid)[0] > 9e-4
    values, vectors = np.linalg.eigh(block)
    by_raising_eigenvalues = vectors * values.clip(0) @ vectors.T
    assert np.abs(valid - block)[listed > 0].max() < np.abs(by_raising_eigenvalues - block)[listed > 0].max() / 3


def test_repeated_flags_lose_no_value_silently(study, here):
    output = ok(
        "relate", study / "c.bed", "--out", "run", "--grm", "gcta", "--grm", "saige", "--maf", 0.1, "--maf", 0.2
    )
    assert Path("run.grm.sp").exists() and Path("run.mtx").exists() and "made positive definite" in output.out
    assert "--maf was given more than once, and only the last value is used: 0.2" in output.err


def test_a_contaminated_sample_is_listed_and_gives_way_to_its_relative(here):
    breeder = Breeder(0.02)
    people = breeder.people(150, 0)
    g = calls([*people, *(breeder.child(people[0], breeder.person(0)) for _ in range(2))])
    g[:, 1] = np.where(g[:, 1] == g[:, 0], g[:, 0], 1)  # a mixture with the parent of the last two
    ok("relate", write_bed("c.bed", g), "--out", "run")
    assert table("run.contaminated.id")["IID"].tolist() == ["s1"]
    assert "s1" not in set(table("run.unrelated.id")["IID"])
    assert "151 of 152 used" in ok("relate", "c.bed", "--remove", "run.contaminated.id", "--out", "again").out


def test_an_oversize_block_of_the_grm_is_split(study, here, monkeypatch):
    monkeypatch.setattr(grm, "MAX_BLOCK_SAMPLES", 6)
    assert "chain into blocks" in ok("relate", study / "c.bed", "--out", "run", "--grm", "saige").err
    matrix = scipy.io.mmread("run.mtx").toarray()
    assert 2 <= (matrix != 0).sum(axis=1).max() <= 6
    assert np.linalg.eigvalsh(matrix)[0] > 0


@pytest.mark.slow
def test_scores_and_training_samples_are_read_from_files(cohort, here):
    write_bed("c.bed", cohort.g)
    scores, training = np.random.default_rng(0).normal(size=(301, 2)).round(4), cohort.family == 0
    rows = pd.DataFrame({"FID": [f"f{index}" for index in range(301)], "IID": [f"s{index}" for index in range(301)]})
    rows = rows.assign(training=training, PC1=scores[:, 0], PC2=scores[:, 1])[::-1]
    rows.to_csv("both.csv", index=False)
    rows.drop(columns="training").to_csv("plink1.eigenvec", sep=" ", index=False, header=False)
    rows[rows["training"]]["IID"].to_csv("list", index=False, header=False)
    for given_scores, given_training in (("both.csv", "both.csv"), ("plink1.eigenvec", "list")):
        ok("relate", "c", "--out", "run", "--scores", given_scores, "--training", given_training, *NO_FILTERS_FLAGS)
        inbreeding = reference.pcrelate(cohort.g, scores, training)[3]
        np.testing.assert_allclose(table("run.samples.tsv")["inbreeding"], inbreeding, atol=1e-5)
    for content, cause in (
        ("IID PC1\ns0 0.1\n", "lacks 300 samples"),
        ("IID age\ns0 50\n", "no columns of components"),
        ("s0 0.1 0.2\n", "no columns of components"),
        ("IID;PC1\ns0;1,250\n", "line 2"),
        ("IID PC1\ns0 0.1\ns0 0.2\n", "other scores above"),
    ):
        Path("bad").write_text(content)
        assert cause in refused("relate", "c", "--out", "x", "--scores", "bad")
    Path("bad").write_text("IID training\ns0 maybe\n")
    assert "Write 1 or 0" in refused("relate", "c", "--out", "x", "--training", "bad")


@pytest.mark.slow
@pytest.mark.parametrize("joined", [False, True], ids=["IID", "FID_IID"])
def test_a_fam_gives_a_vcf_its_families(cohort, here, joined):
    fam = pd.read_csv(cohort.bed.with_suffix(".fam"), sep="\t", header=None)
    write_vcf("c.vcf", cohort.g[:2500], iid=fam[0] + "_" + fam[1] if joined else fam[1])
    fam[::-1].to_csv("c.fam", sep=" ", header=False, index=False)
    assert "78 pairs" in ok("pca", "c.vcf", "--out", "run", "--fam", "c.fam", "--relatives", "pedigree").out
    ok("convert", "c.vcf", "--out", "c.zarr", "--fam", "c.fam")
    ok("project", "run", "c.zarr", "--out", "new")
    for prefix in ("run", "new"):
        assert table(f"{prefix}.covar")[["FID", "IID"]].to_numpy().tolist() == fam[[0, 1]].to_numpy().tolist()
    fam[1:].to_csv("c.fam", sep=" ", header=False, index=False)
    assert "c.fam lacks 1 of the samples" in ok("convert", "c.vcf", "--out", "x.zarr", "--fam", "c.fam").err
    fam.assign(iid="other" + fam[1])[[0, "iid", 2, 3, 4, 5]].to_csv("c.fam", sep=" ", header=False, index=False)
    assert "c.fam has none of the samples" in refused("pca", "c.vcf", "--out", "x", "--fam", "c.fam")


def test_a_fam_names_the_samples_of_a_dataset(cohort):
    ds = dataset(cohort.g, iid=cohort.truth["IID"])
    assert bigfam.relate(ds, fam=cohort.bed.with_suffix(".fam"), relatives="fid").attrs["n_families"] == 32


@pytest.mark.slow
def test_inputs_that_could_be_misread_are_matched_by_id_or_reported(study, here):
    bed, result = study / "c.bed", bigfam.relate(study / "c.bed")
    for changed_result in (result.sortby("sample_id"), result.isel(samples=slice(100))):
        changed_result = changed_result.drop_vars("sample_position")  # as from an earlier release
        with pytest.raises(bigfam.BigfamError, match="selected or reordered"):
            bigfam.relate(bed, relatives=changed_result)
    scores = pd.DataFrame(bigfam.pca(bed, n_components=1)["sample_score"].values, result["sample_id"].values)
    np.testing.assert_array_equal(
        *(bigfam.relate(bed, scores=s)["pair_kinship"] for s in (scores.to_numpy(), scores.sort_index()))
    )
    table(study / "run.samples.tsv")[["FID", "IID"]].assign(case=[1, 2] * 130).to_csv("cases.csv", index=False)
    assert "Name one priority" in refused("relate", bed, "--out", "x", "--priority", "cases.csv")
    with pytest.warns(bigfam.BigfamWarning, match="With 10 training samples"):
        bigfam.relate(bed, training=np.arange(260) < 10)
    shutil.copy(study / "run.relatives.tsv", "x.relatives.tsv")
    assert "is an input" in refused("relate", bed, "--out", "x", "--relatives", "x.relatives.tsv", "--relatives", "fid")


def test_another_tools_ibd_columns_are_not_read_as_shares_of_the_genome(study, here):
    first, second = table(study / "run.samples.tsv")["IID"][:2]
    Path("other.txt").write_text(f"ID1 ID2 Kinship IBD1 IBD2\n{first} {second} 0.12 1650.5 12.1\n")
    result = bigfam.relate(study / "c.bed", relatives="other.txt")
    assert (result["pair_relationship"].item(), np.isnan(result["pair_ibd1"].item())) == ("second", True)
