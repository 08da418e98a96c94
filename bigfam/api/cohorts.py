"""Open, convert and simulate cohorts."""

import os
from collections.abc import Mapping
from typing import Unpack

import numpy as np
import xarray as xr

from bigfam.api.shared import Genotypes, session_for
from bigfam.cohort import Cohort, RealValues
from bigfam.io.atomic import check_local
from bigfam.io.genotypes.to_dataset import to_dataset
from bigfam.io.stores.streams import hold_stream
from bigfam.options import File, FilterOptions, Filters, ResourceOptions
from bigfam.simulation.design import Design
from bigfam.simulation.gaussian import gaussian_blocks, gaussian_variants
from bigfam.simulation.models import start_simulation
from bigfam.simulation.people import draw_people
from bigfam.simulation.truth import Truth
from bigfam.workflow import convert as conversion
from bigfam.workflow.simulate import write_simulation


def open_genotypes(genotypes: Genotypes, **options: Unpack[ResourceOptions]) -> xr.Dataset:
    """Open a cohort as a lazy Dataset with sgkit's names.

    A bed file and a bigfam store are read in place. Other formats are packed once, into
    `work_dir` or a temporary folder.

    Parameters
    ----------
    genotypes : a path, a PLINK prefix, a store's URL, or a list of files with the same samples.

    Returns
    -------
    `call_genotype` (variants, samples, ploidy) and its mask, with the IDs, positions and alleles.
    """
    with session_for(options, ResourceOptions) as session:
        return to_dataset(session.reader.whole(genotypes))


def convert(genotypes: Genotypes, store: File, **options: Unpack[FilterOptions]) -> xr.Dataset:
    """Write a cohort as a packed Zarr store, and return that as `open_genotypes` would.

    It takes the filters of `pca`, and applies only those that are given. `store` is a path, or a URL such as
    `s3://bucket/cohort.zarr`.
    """
    with session_for(options, FilterOptions) as session:
        return to_dataset(conversion.convert(session, genotypes, Filters.of(options), store)[0])


def _with_truth(ds: xr.Dataset, truth: Truth) -> xr.Dataset:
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
    families : how many of each kind: `sibs2`, `sibs3`, …, `trio`, `twins`, `halfsibs`, `cousins`,
        `pedigree` (ten people in three generations), `parentchild`, `avuncular`, `removed` (first cousins
        once removed). The other samples are singletons.
    unbalanced : put every family in the first population.
    admixed : the share of founders with up to half their ancestry from the next population.
    missing : the share of calls that are missing.
    maf : the range of the half-triangular ancestral frequencies.
    model : "paper" follows its Appendix C, with ranks in the whole population; "ranked" takes them
        among the simulated founders; "fast" draws alleles independently, for biobank sizes;
        "realistic" has three continents, the first with `n_populations`, coalescent LD, and admixture
        in tracts. It takes no `fst` or `maf`, and it alone takes the next six.
    diverse : draw half of the unadmixed from the first continent, not 94%.
    mixed_parents : the share of spouses in families who come from another continent.
    inbred : the share of samples whose parents are first cousins.
    errors : the share of calls that are wrong by one allele.
    contaminated : the share of samples that are mixed with a second genome.
    long_range_ld : the number of inversions.
    out : a `.bed` or `.zarr` path to keep the cohort in, beside a `.truth.tsv`.

    Returns
    -------
    As `open_genotypes`, with `sample_true_population`, `sample_true_family` and `sample_true_admixture`.
    The realistic model adds `sample_true_share_A` (`_B`, `_C`), `sample_true_inbreeding`,
    `sample_true_contamination`, and for related pairs `pair_true_samples` (pairs, members),
    `pair_true_relationship` and `pair_true_kinship`.
    """
    design = Design.of(locals() | {"families": families or {}})
    with session_for(options, ResourceOptions) as session:
        if out is None:
            stream, realised = start_simulation(design, session.runner.threads)
            cohort = hold_stream(stream, session.reader.folder, "the simulation", session.monitor)
            truth = realised()
        else:
            check_local(os.fspath(out))
            paths, truth = write_simulation(session, design, os.fspath(out))
            cohort = session.reader.whole(paths[0])
    return _with_truth(to_dataset(cohort), truth)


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
    """Simulate the paper's Gaussian data, in memory, as `call_value` (variants, samples).

    The noise has SD 1, and a correlation of 0.5 between siblings. Each stratum's mean at each
    variant is normal with SD `separation`; 0.1 is comparable to an F_ST of 0.005.
    """
    design = Design(n_samples, n_variants, n_populations, families or {}, unbalanced, seed=seed)
    people = draw_people(design)
    values = RealValues(np.concatenate(list(gaussian_blocks(design, people, separation))), whitened=False)
    return _with_truth(
        to_dataset(Cohort("the simulation", people.samples(), gaussian_variants(design), values)), Truth(people.truth())
    )
