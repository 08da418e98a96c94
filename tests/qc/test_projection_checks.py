"""New samples, in the forms that sequencing and imputation deliver, get the scores of their plain genotypes.

Genotypes are (variants, samples) counts of the alternate allele, with NaN for a missing call.
"""

from pathlib import Path

import bgen
import numpy as np
import pgenlib
import pytest
from helpers import dataset, describe, ok, refused, write_bed, write_vcf, written_scores
from writers import recode, write_pgen

import bigfam

N_VARIANTS, RNG = 2400, np.random.default_rng(0)
FREQUENCY = RNG.beta(*(9 * np.array([start := RNG.uniform(0.05, 0.6, N_VARIANTS), 1 - start])), (3, N_VARIANTS))
IS_PALINDROMIC = np.arange(N_VARIANTS) % 6 == 0
ALT = np.where(IS_PALINDROMIC, "T", "C")
POSITION = describe(np.empty((N_VARIANTS, 1)))["bp_position"]


def draw_genotypes(n, seed):
    """Return genotypes for n samples, from the three populations in turn."""
    return np.random.default_rng(seed).binomial(2, FREQUENCY[np.arange(n) % 3].T).astype(float)


PANEL, NEW = draw_genotypes(90, 1), draw_genotypes(12, 2)
NEW_LABELS = {"allele_1": ALT, "iid": [f"n{index}" for index in range(12)]}


@pytest.fixture(scope="module")
def fit():
    """A model of the panel. Every sixth variant is A/T, and the others are A/C."""
    return bigfam.pca(dataset(PANEL, allele_1=ALT), n_components=2, relatives="none", prune=False)


def scores(fit, genotypes, **options):
    """Return the scores of new samples."""
    return bigfam.project(fit, genotypes, **options)["sample_score"].values


@pytest.fixture(scope="module")
def plain(fit):
    """The scores of the new samples from their plain genotypes."""
    return scores(fit, dataset(NEW, **NEW_LABELS))


@pytest.mark.slow
def test_a_vcf_without_reference_calls_is_refused_unless_absent_is_reference(fit, plain, here):
    bigfam.save_model(fit, "m.zarr")
    rows = np.flatnonzero(NEW[:, 0])
    write_vcf(
        "one.vcf", NEW[rows, :1], allele_1=ALT[rows], bp_position=POSITION[rows], sid=["."] * len(rows), iid=["n0"]
    )
    write_vcf("merged.vcf", np.where((NEW == 0) & (np.arange(12) > 8), np.nan, NEW), **NEW_LABELS)
    for name, message, expected in (("one.vcf", "its sample", plain[:1]), ("merged.vcf", "3 of its 12", plain)):
        assert f"non-reference calls of {message}" in refused("project", "m.zarr", name, "--out", "new")
        ok("project", "m.zarr", name, "--out", "new", "--absent-is-reference")
        np.testing.assert_allclose(written_scores("new"), expected, atol=1e-5)
    swap = np.arange(N_VARIANTS) % 3 == 0
    alleles = {"allele_1": np.where(swap, "A", ALT), "allele_2": np.where(swap, ALT, "A")}
    mixed_reference_fit = bigfam.pca(
        dataset(np.where(swap[:, None], 2 - PANEL, PANEL), **alleles), n_components=2, relatives="none"
    )
    with pytest.raises(bigfam.BigfamError, match="ref-from-fa"):
        bigfam.project(mixed_reference_fit, "one.vcf", absent_is_reference=True)


def write_vcf_lines(name, samples, lines):
    """Write a VCF whose records are given as lists of fields, and return its name."""
    header = ["##fileformat=VCFv4.2", "##contig=<ID=1>", '##INFO=<ID=END,Number=1,Type=Integer,Description="">']
    header += ['##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
    body = [["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *samples], *lines]
    Path(name).write_text("\n".join(header + ["\t".join(map(str, line)) for line in body]) + "\n")
    return name


@pytest.mark.slow
def test_the_models_allele_is_counted_at_multiallelic_variants_in_every_format(fit, plain, here):
    """The model's allele is the second alternate, and some reference alleles are replaced by the first.

    All alleles are padded with a base, as they are beside a deletion.
    """
    alleles = np.stack([NEW > 0, NEW > 1], axis=2) * 2
    alleles[(alleles == 0) & (np.random.default_rng(0).random(alleles.shape) < 0.1)] = 1
    names = [["AT", "A", f"{alt}T", "*"] for alt in ALT]
    calls = [[f"{a}/{b}" for a, b in row] for row in alleles.tolist()]
    calls[0] = [cell.replace("/", "|").rjust(4, "|") for cell in calls[0]]  # a leading phase sends it to htslib
    sites = [
        (1, position, ".", allele_names[0], ",".join(allele_names[1:]))
        for position, allele_names in zip(POSITION, names, strict=True)
    ]
    write_vcf_lines(
        "c.vcf", NEW_LABELS["iid"], [[*site, ".", ".", ".", "GT", *row] for site, row in zip(sites, calls, strict=True)]
    )
    local = [[f"{min(a, 1)}/{min(b, 1) + (0 < a != b > 0)}:0,{a or b},{b}" for a, b in row] for row in alleles.tolist()]
    write_vcf_lines(
        "hail.vcf",
        NEW_LABELS["iid"],
        [[*site, ".", ".", ".", "LGT:LA", *row] for site, row in zip(sites, local, strict=True)],
    )
    Path("old.vcf").write_text(Path("c.vcf").read_text().replace("\t|", "\t"))
    ds = (
        dataset(NEW, **NEW_LABELS)
        .drop_vars("variant_allele")
        .assign(variant_allele=(("variants", "alleles"), np.array(names)))
    )
    ds["call_genotype"].values[:] = alleles
    write_pgen("c.pgen", NEW, **NEW_LABELS)
    with pgenlib.PgenWriter(b"c.pgen", 12, N_VARIANTS, nonref_flags=False, allele_ct_limit=4) as writer:
        for row in alleles.astype(np.int32):
            writer.append_alleles(np.sort(row, axis=1).ravel(), allele_ct=4)
    Path("c.pvar").write_text("#CHROM POS ID REF ALT\n" + "".join("{} {} {} {} {}\n".format(*site) for site in sites))
    with bgen.BgenWriter(Path("c.bgen"), 12, NEW_LABELS["iid"]) as writer:
        for position, allele_names, row in zip(POSITION, names, np.sort(alleles, axis=2), strict=True):
            writer.add_variant(
                ".", ".", "1", position, allele_names, np.eye(10)[row[:, 1] * (row[:, 1] + 1) // 2 + row[:, 0]]
            )
    for source in (
        "c.vcf",
        "hail.vcf",
        recode("old.vcf", "c.bcf"),
        "c.pgen",
        "c.bgen",
        ds.chunk({"variants": 900, "samples": 5}),
    ):
        np.testing.assert_allclose(scores(fit, source), plain, atol=1e-9, err_msg=str(source)[:20])


def test_ids_overrule_placeholder_positions_that_match_every_variant(fit, plain):
    """The variants are in another order, but numbered with the same positions."""
    order = np.roll(np.arange(N_VARIANTS), 6)  # by six, so that the alleles agree at every position too
    result = bigfam.project(fit, dataset(NEW[order], sid=[f"v{row}" for row in order], **NEW_LABELS))
    assert result.attrs["matched_by"] == "ID"
    np.testing.assert_allclose(result["sample_score"], plain, atol=1e-5)


def test_identical_variants_match_without_positions_or_ids():
    varies = PANEL.std(axis=1) > 0  # so that the model keeps every variant
    panel, new = (dataset(g[varies]).drop_vars(["variant_id", "variant_position"]) for g in (PANEL, NEW))
    model = bigfam.pca(panel, n_components=2, relatives="none", prune=False, maf=0)
    assert bigfam.project(model, new).attrs["variants"] == {"as they are": varies.sum()}


def test_a_gvcf_scores_as_its_plain_genotypes(fit, plain, here):
    lines, start = [], 1
    for row in np.flatnonzero(NEW[:, 0]):
        lines.append([1, start, ".", "G", "<NON_REF>", ".", ".", f"END={POSITION[row] - 1}", "GT", "0/0"])
        lines.append(
            [
                1,
                POSITION[row],
                ".",
                "A",
                f"{ALT[row]},<NON_REF>",
                ".",
                ".",
                ".",
                "GT",
                "0/1" if NEW[row, 0] < 2 else "1/1",
            ]
        )
        start = POSITION[row] + 1
    write_vcf_lines("g.vcf", ["n0"], [*lines, [1, start, ".", "G", "<*>", ".", ".", f"END={10**9}", "GT", "0/0"]])
    for name in ("g.vcf", recode("g.vcf", "g.bcf")):
        np.testing.assert_allclose(scores(fit, name), plain[:1], atol=1e-5)


@pytest.mark.parametrize("n", [1, 12])
def test_allele_labels_are_checked_against_the_models_frequencies(n, fit, plain):
    labels, flipped = (
        {"allele_1": ALT, "iid": NEW_LABELS["iid"][:n]},
        IS_PALINDROMIC & (np.arange(N_VARIANTS) % 12 == 0),
    )
    with pytest.warns(bigfam.BigfamWarning, match="wrong way round"):
        np.testing.assert_allclose(scores(fit, dataset(2 - NEW[:, :n], **labels)), plain[:n], atol=1e-5)
    with pytest.warns(bigfam.BigfamWarning, match="other strand"):
        result = scores(fit, dataset(np.where(flipped[:, None], 2 - NEW, NEW)[:, :n], **labels))
    np.testing.assert_allclose(
        result, scores(fit, dataset(NEW[:, :n], **labels).isel(variants=~IS_PALINDROMIC)), atol=1e-9
    )
    with pytest.warns(bigfam.BigfamWarning, match="hardly follow"):
        scores(
            fit,
            dataset(
                np.where((np.arange(N_VARIANTS) % 2 == 0)[:, None] ^ IS_PALINDROMIC[:, None], 2 - NEW, NEW)[:, :n],
                **labels,
            ),
        )


def test_a_component_that_separates_batches_on_different_strands_is_flagged():
    merged = np.column_stack(
        [PANEL, np.where(IS_PALINDROMIC[:, None], 2 - (second_batch := draw_genotypes(45, 3)), second_batch)]
    )
    with pytest.warns(bigfam.BigfamWarning, match="A/T and C/G"):
        findings = bigfam.pca(dataset(merged, allele_1=ALT), n_components=3, relatives="none", refit=False).attrs[
            "findings"
        ]
    assert sum(finding["flagged"] for finding in findings if finding["cause"] == "strand") == 1


def test_poorly_imputed_variants_do_not_shrink_scores(fit):
    g, rng = draw_genotypes(60, 4), np.random.default_rng(0)
    noise, frequency = np.where(np.arange(N_VARIANTS) % 5 < 2, 0.5, 0.1)[:, None, None], FREQUENCY.mean(axis=0)[:, None]
    prior = np.stack([(1 - frequency) ** 2, 2 * frequency * (1 - frequency), frequency**2], axis=2)
    probabilities = prior * np.exp(
        -(((g[..., None] + noise * rng.normal(size=(*g.shape, 1)) - np.arange(3)) / noise) ** 2) / 2
    )
    ds = dataset(g, allele_1=ALT, iid=[f"n{index}" for index in range(60)])
    imputed = ds.drop_vars("call_genotype").assign(
        call_dosage=(("variants", "samples"), probabilities @ np.arange(3) / probabilities.sum(axis=2))
    )
    true_scores, result = scores(fit, ds), scores(fit, imputed)
    assert (result * true_scores).sum() / (true_scores**2).sum() == pytest.approx(1, abs=0.02)
    with pytest.warns(bigfam.BigfamWarning, match="too uncertain"):
        scores(fit, imputed.isel(samples=[0]))


@pytest.mark.slow
def test_fitted_samples_are_recognised_and_others_with_duplicate_ids_are_not(here):
    ds = bigfam.simulate(300, 8000, n_populations=3, fst=0.02, missing=0.01, model="fast")
    fitted_samples, new_samples = ds.isel(samples=slice(0, None, 2)), ds.isel(samples=slice(1, None, 2))
    fit = bigfam.pca(fitted_samples, n_components=2, relatives="none")
    assert fit["component_shrinkage"].max() < 0.85
    for resubmitted in (fitted_samples, fitted_samples.isel(variants=np.arange(8000) % 10 > 0)):
        plain = scores(fit, resubmitted, correction=False)
        assert (scores(fit, resubmitted) == plain).all(axis=1).mean() > 0.95
    renamed = new_samples.assign(
        sample_id=fitted_samples["sample_id"], sample_family_id=fitted_samples["sample_family_id"]
    )
    assert (scores(fit, renamed) == scores(fit, new_samples)).all(axis=1).mean() > 0.97
    ok("pca", write_bed("c.bed", PANEL), "--out", "run", "-k", 4, "--no-report")
    mixed = write_bed("d.bed", np.column_stack([NEW, PANEL[:, 12:]]))
    message = ok("project", "run", mixed, "--out", "new").out
    assert "78 were in the fit" in message and "12 only share an ID" in message
