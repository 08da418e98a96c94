"""Write the tables that have one row for each pair of samples, and lists of sample IDs.

The tables are plink2's `.kin0`, `.relatives.tsv` (described in docs/relatives.md) and `.pedigree.tsv` (docs/study.md).
A `Model` is the result of `pca` or `relate`: named arrays, among them the related pairs, and a summary.
"""

from pathlib import Path

import numpy as np

from bigfam.data.arrays import pairs_from, samples_from
from bigfam.data.cohort import Samples
from bigfam.data.model import Model
from bigfam.data.pairs import Pairs
from bigfam.io.results.columns import write_columns, write_table

KIN0 = ".kin0"


def _id_columns(fid: np.ndarray | None, iid: np.ndarray, index: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns FID1, IID1, FID2 and IID2 for (pairs, 2) sample indexes; only the IIDs if `fid` is None."""
    ids = {"IID": iid} if fid is None else {"FID": fid, "IID": iid}
    return {f"{name}{member + 1}": values[index[:, member]] for member in (0, 1) for name, values in ids.items()}


def pair_columns(samples: Samples, pairs: Pairs) -> dict[str, np.ndarray]:
    """Return the columns of plink2's .kin0, by name. HETHET and IBS0 are shares of the NSNP variants, not counts."""
    return _id_columns(samples.fid, samples.iid, pairs.index) | {
        "NSNP": pairs.n_variants.astype(np.int64),
        "HETHET": pairs.hethet,
        "IBS0": pairs.ibs0,
        "KINSHIP": pairs.kinship,
    }


def write_kin0(path: Path, samples: Samples, pairs: Pairs) -> None:
    """Write the pairs in the format of plink2's --make-king-table."""
    columns = pair_columns(samples, pairs)
    first_name, *other_names = columns
    *ids, n_variants, hethet, ibs0, kinship = columns.values()
    numbers = np.column_stack([hethet, ibs0, kinship])
    write_table(path, [f"#{first_name}", *other_names], [*ids, n_variants], numbers, "%.6g")


def _write_pairs(path: Path, model: Model, index: np.ndarray, columns: dict[str, np.ndarray]) -> None:
    """Write the IDs of the (pairs, 2) sample indexes, followed by `columns`."""
    samples = samples_from(model.arrays)
    write_columns(path, _id_columns(samples.fid_or_iid, samples.iid, index) | columns)


def _source_column(model: Model, index: np.ndarray) -> dict[str, np.ndarray]:
    """Return the column `source2` for a run of `relate --against`, and no column for any other run.

    Such a run compares new samples with an existing cohort, and the first sample of a pair is always new. The second
    is "new" or from the "cohort", and its ID alone does not say which, as the same ID may occur in both inputs.
    """
    if "sample_is_new" not in model:
        return {}
    return {"source2": np.where(model["sample_is_new"][index[:, 1]], "new", "cohort")}


def write_relatives(path: Path, model: Model) -> None:
    """Write `.relatives.tsv`: each related pair with its kinship, relationship and the evidence for them.

    k0 and k2 are PC-Relate's shares of the genome with no allele and with both alleles IBD; ibd1 and ibd2 are the
    shares in IBD segments with one and with two haplotypes in common. `estimator` says where the kinship came from.
    """
    pairs = pairs_from(model.arrays)

    def numeric_columns(*names: str) -> dict[str, np.ndarray]:
        # KING-robust is −∞ for a sample without heterozygous calls. That is written as NA.
        return {name: np.nan_to_num(getattr(pairs, name), nan=np.nan, neginf=np.nan) for name in names}

    columns = {
        **numeric_columns("kinship", "k0", "k2", "king"),
        "relationship": model.relationships,
        **numeric_columns("ibd1", "ibd2", "kinship_se"),
        **_source_column(model, pairs.index),
        "estimator": pairs.estimator,
    }
    _write_pairs(path, model, pairs.index, columns)


def write_pedigree(path: Path, model: Model) -> None:
    """Write `.pedigree.tsv`: each pair's relationship as the pedigree states it and as the genotypes show it.

    `verdict` compares the two: "confirmed", "contradicted", "unsure", or "unrecorded" if the pair is closer than the
    pedigree says and an unrecorded parent would explain that.
    """
    index = model["pedigree_sample"]
    columns = {name: model[f"pedigree_{name}"] for name in ("stated", "observed", "kinship", "verdict")}
    _write_pairs(path, model, index, columns | _source_column(model, index))


def write_ids(path: Path, samples: Samples) -> None:
    """Write the samples' IDs as a list for plink2's --keep."""
    write_columns(path, {"#IID": samples.iid} if samples.fid is None else {"#FID": samples.fid, "IID": samples.iid})
