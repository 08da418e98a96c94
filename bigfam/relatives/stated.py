"""Read the relatives that the user states with `--relatives`, as opposed to those estimated from the genotypes.

They come from files of pairs or of families, from data frames passed in Python, or from the parents or family IDs in
the input's own sample table. They are read before any genotypes, so that a bad file is reported at once.

A `Pairs` holds two sample indexes and a kinship for each pair. A family ID makes a pair, of unknown kinship, of every
two samples that share it. An ID that more than `--max-family-size` samples share is an error.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigfam.data.cohort import Samples
from bigfam.data.pairs import Pairs
from bigfam.engine.execution.runner import Runner
from bigfam.errors import BigfamError
from bigfam.io.tables import delimited, kinship
from bigfam.options import RELATIVES_KEYWORDS, Relatedness
from bigfam.relatives import pedigree
from bigfam.relatives.parentage import Parentage
from bigfam.utils.warning_codes import WarningCode


@dataclass(frozen=True)
class StatedRelatives:
    """The related pairs from every stated source, as indexes into the input's samples before any is filtered out.

    Attributes
    ----------
    names
        The name of every source given to `--relatives`, including those that estimate kinship, such as "king".
    parts
        The pairs from each stated source.
    divergent
        Each sample's number of ancestry-divergent pairs in the tables of pairs: those whose kinship is below minus
        `--min-kinship`. PC-AiR uses it to choose its unrelated set. None if no table of pairs was given.
    """

    names: tuple[str, ...]
    parts: tuple[Pairs, ...]
    divergent: np.ndarray | None


def _data_frame_rows(frame: Any) -> Iterator[delimited.Row]:
    """Yield a pandas DataFrame's header and rows as numbered lists of strings, as if read from a text file."""
    yield 0, [str(name) for name in frame.columns]
    for number, row in enumerate(frame.itertuples(index=False), 1):
        yield number, [str(cell) for cell in row]


def _pairs_from_sample_table(samples: Samples, origin: str, options: Relatedness, runner: Runner) -> Iterator[Pairs]:
    """Yield the pairs of `--relatives pedigree` (stated parents) and of `--relatives fid` (family IDs), if given."""
    keywords = options.relatives.keywords
    for keyword, column, description in (("pedigree", samples.father, "parents"), ("fid", samples.fid, "family IDs")):
        if keyword in keywords and column is None:
            raise BigfamError(f"{origin} has no {description}, which --relatives {keyword} needs. Use king, or a file.")
    if "pedigree" in keywords:
        yield pedigree.pedigree_pairs(Parentage.of(samples, origin), origin, options.min_kinship, runner)
    if "fid" in keywords:
        yield pedigree.family_id_pairs(samples.fid_or_iid, origin, options.max_family_size)


def read_stated(samples: Samples, origin: str, options: Relatedness, runner: Runner) -> StatedRelatives:
    """Read every stated source in `options.relatives`. `origin` is the name of the genotype input, for messages."""
    sources, threshold, monitor = options.relatives, options.min_kinship, runner.monitor
    for path in sources.paths:
        if not path.exists():
            raise BigfamError(
                f"--relatives {path} is not a file, nor one of {', '.join(RELATIVES_KEYWORDS)}. Check the path."
            )
    paths = kinship.with_companions(list(sources.paths))  # KING writes its pairs to two files, .kin and .kin0
    tables = [(str(path), kinship.read_relatives(path, samples, threshold, monitor)) for path in paths]
    for frame in sources.frames:
        frame_pairs = kinship.from_rows("the table of relatives", _data_frame_rows(frame), samples, threshold, monitor)
        if frame_pairs is None:
            raise BigfamError("The table of relatives needs the columns IID1 and IID2, as bigfam.kinship gives.")
        tables.append(("", frame_pairs))

    pairs_by_source, divergent_counts = [], []
    for name, table in tables:
        if isinstance(table, np.ndarray):  # a family ID for each sample
            family_pairs = pedigree.family_id_pairs(table, name, options.max_family_size)
            pairs_by_source.append(family_pairs)
            if not len(family_pairs):
                monitor.warn(
                    WarningCode.FAMILY_TABLE_NO_FAMILIES,
                    f"{name} was read as a table of families, and no two samples in it share one.",
                )
        else:
            pairs_by_source.append(table.pairs)
            divergent_counts.append(table.divergent)
    return StatedRelatives(
        names=(*sorted(sources.keywords), *map(str, paths), *["a table"] * len(sources.frames)),
        parts=(*pairs_by_source, *_pairs_from_sample_table(samples, origin, options, runner)),
        divergent=np.sum(divergent_counts, axis=0) if divergent_counts else None,
    )
