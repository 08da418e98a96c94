"""Apply `--fam`: a .fam or .psam that supplies the samples' family IDs, parents and sexes.

It is mostly for an input without them, such as a VCF, but also replaces those that an input has.

FID and IID are PLINK's family ID and individual (sample) ID.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bigfam.data.cohort import Samples
from bigfam.errors import BigfamError
from bigfam.io.tables.plink import read_samples
from bigfam.io.tables.sources import warn
from bigfam.utils.warning_codes import WarningCode


def _find_row(pedigree: Samples, row_by_joined_id: dict[str, int], fid: str | None, iid: str, path: Path) -> int:
    """Return a sample's row in the pedigree, or -1. Match by FID and IID, then by IID alone, then as "FID_IID"."""
    if (row := pedigree.find(fid, iid, str(path))) < 0:
        row = pedigree.find(None, iid, str(path))
    return row_by_joined_id.get(iid, -1) if row < 0 else row


def with_pedigree(samples: Samples, path: Path, origin: str) -> Samples:
    """Return the file's entry for each sample of the input `origin`, in the input's order.

    A sample that the file lacks keeps its own entry, with a warning. The people that only the file has are returned
    as `ungenotyped`. If the file gives no sexes, those of the input are kept.
    """
    pedigree = read_samples(path)
    # When plink exports a VCF, it names the samples FID_IID.
    row_by_joined_id = {
        f"{fid}_{iid}": row for row, (fid, iid) in enumerate(zip(pedigree.fid_or_iid, pedigree.iid, strict=True))
    }
    fids = [None] * len(samples) if samples.fid is None else samples.fid
    rows = np.array(
        [_find_row(pedigree, row_by_joined_id, fid, iid, path) for fid, iid in zip(fids, samples.iid, strict=True)]
    )
    unlisted_samples = np.flatnonzero(rows < 0)
    if len(unlisted_samples) == len(samples):
        raise BigfamError(
            f"--fam {path} has none of the samples of {origin}, such as {samples.name(0)!r}. Give it the same IIDs."
        )
    if len(unlisted_samples):
        warn(
            WarningCode.FAM_LACKS_SAMPLES,
            f"--fam {path} lacks {len(unlisted_samples):,} of the samples of {origin}: "
            f"{samples.some_names(unlisted_samples)}. It gives them no parents. If it should, check their IDs.",
        )
    ungenotyped = pedigree.take(np.setdiff1d(np.arange(len(pedigree)), rows))
    rows[unlisted_samples] = len(pedigree) + unlisted_samples
    matched_samples = (pedigree.followed_by(samples) if len(unlisted_samples) else pedigree).take(rows)
    matched_samples.check_distinct(f"{origin} with --fam {path}")
    sex = samples.sex if pedigree.sex is None else matched_samples.sex
    return replace(matched_samples, sex=sex, ungenotyped=ungenotyped or None)
