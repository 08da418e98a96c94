"""The public functions that open, convert and simulate a cohort's genotypes.

2-bit calls are hard genotype calls packed as in a PLINK bed file. A store is a Zarr store written by bigfam. A job is
the dataclass behind one command, and `Design` holds the options of a simulation.
"""

import os
from collections.abc import Mapping
from typing import Unpack

import numpy as np
import xarray as xr

from bigfam.api.arguments import Genotypes, filters_from, resources_from, start_job, store_path
from bigfam.data.cohort import Cohort, RealValues
from bigfam.engine.session import open_session
from bigfam.io.genotypes.datasets.to_dataset import to_dataset
from bigfam.options import File, FilterOptions, ResourceOptions
from bigfam.simulation.design import Design
from bigfam.simulation.gaussian import gaussian_blocks, gaussian_variants
from bigfam.simulation.people import draw_people
from bigfam.simulation.truth import Truth
from bigfam.utils.progress import Monitor
from bigfam.workflow.jobs.convert import ConvertJob
from bigfam.workflow.jobs.simulate import SimulateJob


def open_genotypes(genotypes: Genotypes, **options: Unpack[ResourceOptions]) -> xr.Dataset:
    """Open a cohort as a lazy Dataset whose variables are named as in sgkit.

    A bed file or a bigfam store is read directly. Other formats are first converted to 2-bit calls, which are kept in
    `work_dir` or in a temporary folder.

    Parameters
    ----------
    genotypes
        A bed, pgen, BGEN, VCF or BCF file, a PLINK prefix, a Zarr store's path or URL, a list of those with the same
        samples, a list of VCFs with one sample each, or a Dataset.
    **options
        The resources `threads`, `memory`, `scheduler` and `work_dir`; the rules for calling genotypes,
        `hard_call_threshold`, `min_dp`, `min_gq`, `pass_only` and `absent_is_reference`; and `fam`, a file of parents
        and sexes. Each has the meaning of the flag of that name in `bigfam pca --help`.

    Returns
    -------
    xarray.Dataset
        `call_genotype` (variants, samples, ploidy) and its mask, with the IDs, positions and alleles.

    Examples
    --------
    >>> import bigfam
    >>> _ = bigfam.simulate(20, 100, out="cohort.bed")
    >>> bigfam.open_genotypes("cohort.bed")["call_genotype"].shape
    (100, 20, 2)
    """
    with open_session(resources_from(options, ResourceOptions), Monitor()) as session:
        return to_dataset(session.reader.read_all(genotypes))


def convert(genotypes: Genotypes, store: File, **options: Unpack[FilterOptions]) -> xr.Dataset:
    """Write a cohort as a Zarr store of 2-bit calls, which later runs read without converting it again.

    Parameters
    ----------
    genotypes
        A Dataset, or anything else that `open_genotypes` takes.
    store
        A path, or a URL such as `s3://bucket/cohort.zarr`.
    **options
        The filters `maf`, `geno`, `mind`, `keep`, `remove`, `chr`, `regions`, `extract`, `exclude`, `exclude_regions`
        and `max_variants`, and the options of `open_genotypes`. No filter applies unless it is given.

    Returns
    -------
    xarray.Dataset
        The store, as `open_genotypes` gives it.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate(20, 100)
    >>> bigfam.convert(ds, "cohort.zarr", max_variants=40).sizes["variants"]
    40
    """
    job = ConvertJob(prefix=store_path(store), genotypes=genotypes, filters=filters_from(options, genotypes))
    with start_job(job, options, FilterOptions) as (session, outputs):
        result = job.run(session, outputs)
    return to_dataset(result.cohort)


def _with_truth(ds: xr.Dataset, truth: Truth) -> xr.Dataset:
    """Add the simulation's true values to its Dataset, as `sample_true_*` and `pair_true_*`."""
    samples = {f"sample_true_{name}": ("samples", values) for name, values in truth.samples.items()}
    pairs = {f"pair_true_{name}": (("pairs", "members")[: values.ndim], values) for name, values in truth.pairs.items()}
    return ds.assign(samples).assign(pairs)


def simulate(
    n_samples: int = Design.n_samples,
    n_variants: int = Design.n_variants,
    *,
    n_populations: int = Design.n_populations,
    families: Mapping[str, int] | None = None,
    unbalanced: bool = Design.unbalanced,
    fst: float = Design.fst,
    admixed: float = Design.admixed,
    missing: float = Design.missing,
    maf: tuple[float, float] = Design.maf,
    model: str = Design.model,
    diverse: bool = Design.diverse,
    mixed_parents: float = Design.mixed_parents,
    inbred: float = Design.inbred,
    errors: float = Design.errors,
    contaminated: float = Design.contaminated,
    long_range_ld: int = Design.long_range_ld,
    seed: int = Design.seed,
    out: File | None = None,
    **options: Unpack[ResourceOptions],
) -> xr.Dataset:
    """Simulate genotypes with population structure and families.

    Parameters
    ----------
    n_samples, n_variants, n_populations
        The numbers of samples (including family members), variants and populations.
    families
        The number of families of each kind: `sibs2`, `sibs3`, … (sibships of that size), `trio`, `twins` (monozygotic),
        `halfsibs`, `cousins`, `pedigree` (ten people in three generations), `parentchild`, `avuncular` and `removed`
        (first cousins once removed). The other samples belong to no family.
    unbalanced
        Put every family in the first population.
    fst
        The divergence of the populations, F_ST.
    admixed
        The fraction of founders who have up to half their ancestry from a second population, the one numbered next. In
        the realistic model, the fraction of pedigrees and of unrelated samples that mix the first continent with
        another.
    missing
        The fraction of calls that are missing.
    maf
        The range of the ancestral minor allele frequencies. Their density rises linearly from 0 across it (a
        half-triangular distribution).
    model
        "paper" follows Appendix C of Zhou et al., which makes genotypes from latent normal values, here with
        thresholds at the normal quantiles. "ranked" takes the thresholds from the simulated founders' ranks. "fast"
        draws alleles independently, without LD, and suits biobank sizes. "realistic" has three continents (the first
        with `n_populations` populations), LD from a coalescent, and admixture in tracts. It takes no `fst` or `maf`,
        and the next six arguments apply only to it.
    diverse
        Draw half of the unadmixed samples from the first continent, instead of 94%.
    mixed_parents
        The fraction of spouses in families who come from another continent.
    inbred
        The fraction of samples whose parents are first cousins.
    errors
        The fraction of calls that are wrong by one allele.
    contaminated
        The fraction of samples that are mixed with a second genome.
    long_range_ld
        The number of inversions, each of which makes a region of long-range LD.
    seed
        The seed of the random numbers.
    out
        A `.bed` or `.zarr` path at which to save the cohort. The true values are written beside it, in a `.truth.tsv`
        file.
    **options
        Resources, as for `open_genotypes`.

    Returns
    -------
    xarray.Dataset
        As from `open_genotypes`, with `sample_true_population`, `sample_true_family` (numbered from 1, or 0 for none)
        and `sample_true_admixture`, the share of ancestry from outside the sample's own population or continent. The
        realistic model adds each continent's share as `sample_true_share_A` (`_B`, `_C`), `sample_true_inbreeding`,
        `sample_true_contamination`, and for related pairs `pair_true_samples` (pairs, members), which holds the two
        samples' indexes, `pair_true_relationship` and `pair_true_kinship`.

    References
    ----------
    Zhou Y-H, Marron JS, Wright FA (2018). Computation of ancestry scores with mixed families and unrelated
    individuals. Biometrics 74, 155–164.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate(50, 200, n_populations=2, families={"trio": 4})
    >>> ds["call_genotype"].shape, int((ds["sample_true_family"] > 0).sum())
    ((200, 50, 2), 12)
    """
    # Each field of Design has the name of one of this function's arguments.
    design = Design.of(locals() | {"families": families or {}})
    job = SimulateJob(design=design) if out is None else SimulateJob.named(os.fspath(out), design)
    with start_job(job, options, ResourceOptions) as (session, outputs):
        result = job.run(session, outputs)
    # With `out`, `result.cohort` is the name of the file or store that was written.
    ds = open_genotypes(result.cohort, **options) if isinstance(result.cohort, str) else to_dataset(result.cohort)
    return _with_truth(ds, result.truth)


def simulate_gaussian(
    n_samples: int = Design.n_samples,
    n_variants: int = 10_000,
    *,
    n_populations: int = 3,
    families: Mapping[str, int] | None = None,
    unbalanced: bool = Design.unbalanced,
    separation: float = 0.1,
    seed: int = Design.seed,
) -> xr.Dataset:
    """Simulate normally distributed values in place of genotypes, as Zhou et al. do. They are held in memory.

    Each value is its population's mean at that variant plus noise. The noise has a standard deviation of 1, and a
    correlation of 0.5 between siblings.

    Parameters
    ----------
    n_samples, n_variants, n_populations, families, unbalanced, seed
        As for `simulate`, except that the families must be sibships.
    separation
        The standard deviation of each population's mean at each variant. 0.1 is comparable to an F_ST of 0.005.

    Returns
    -------
    xarray.Dataset
        `call_value` (variants, samples), with `sample_true_population`, `sample_true_family` and
        `sample_true_admixture` as from `simulate`.

    References
    ----------
    Zhou Y-H, Marron JS, Wright FA (2018). Computation of ancestry scores with mixed families and unrelated
    individuals. Biometrics 74, 155–164.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate_gaussian(90, 2000, separation=0.3)
    >>> bigfam.pca(ds, n_components=4, relatives="none").attrs["n_above_noise"]
    2
    """
    design = Design(
        n_samples=n_samples,
        n_variants=n_variants,
        n_populations=n_populations,
        families=families or {},
        unbalanced=unbalanced,
        seed=seed,
    )
    people = draw_people(design)
    values = RealValues(np.concatenate(list(gaussian_blocks(design, people, separation))), whitened=False)
    cohort = Cohort("the simulation", people.samples(), gaussian_variants(design), values)
    return _with_truth(to_dataset(cohort), Truth(people.truth()))
