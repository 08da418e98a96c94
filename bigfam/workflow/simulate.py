"""Write a simulated cohort with its truth: the job of `bigfam simulate`."""

from pathlib import Path

import numpy as np

from bigfam.cohort import Samples
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.atomic import outputs
from bigfam.io.genotypes.bed import write_bed
from bigfam.io.results.columns import write_table
from bigfam.io.stores.real_values import start_values
from bigfam.io.stores.streams import save_stream
from bigfam.simulation.design import Design
from bigfam.simulation.gaussian import gaussian_blocks, gaussian_variants
from bigfam.simulation.models import start_simulation
from bigfam.simulation.people import draw_people
from bigfam.simulation.truth import Truth

_PAIRS_HEADER = ("FID1", "IID1", "FID2", "IID2", "relationship", "kinship")


def _write_samples(path: Path, samples: Samples, columns: dict[str, np.ndarray]) -> None:
    population, family, *numbers = columns.values()
    texts = [samples.fid_or_iid, samples.iid, population, family.astype(str)]
    write_table(path, ["FID", "IID", *columns], texts, np.column_stack(numbers), "%.4g")


def _write_pairs(path: Path, samples: Samples, columns: dict[str, np.ndarray]) -> None:
    texts = [ids[side] for side in columns["samples"].T for ids in (samples.fid_or_iid, samples.iid)]
    write_table(path, _PAIRS_HEADER, [*texts, columns["relationship"]], columns["kinship"][:, None], "%.5g")


def _holds_true_pairs(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.readline(100).split() == [name.encode() for name in _PAIRS_HEADER]


def write_simulation(
    session: Session, design: Design, out: str, separation: float | None = None
) -> tuple[list[Path], Truth]:
    """Write a store if `out` ends in .zarr, and otherwise a bed file.

    Returns the paths, the cohort's first, and the truth.
    With a `separation`, the values are Gaussian.
    """
    as_store = out.endswith(".zarr")
    prefix = out.removesuffix(".zarr" if as_store else ".bed")
    path, truth_path = Path(out if as_store else f"{prefix}.bed"), Path(f"{prefix}.truth.tsv")
    taken = [file for file in (path, Path(f"{prefix}.bim"), Path(f"{prefix}.fam")) if file.exists()]
    if taken and not truth_path.exists():
        raise BigfamError(f"{taken[0]} exists and was not simulated, so it would be lost. Choose another output name.")
    realistic, pairs_path = design.model == "realistic", Path(f"{prefix}.pairs.tsv")
    earlier_pairs = truth_path.exists() and _holds_true_pairs(pairs_path)
    if realistic and pairs_path.exists() and not earlier_pairs:
        raise BigfamError(
            f"{pairs_path} exists and was not simulated, so it would be lost. Choose another output name."
        )
    if separation is not None and realistic:
        raise BigfamError("Gaussian values have no realistic model. Leave out --gaussian or --model.")
    if separation is not None and not as_store:
        raise BigfamError(f"A bed file cannot hold Gaussian values. Write a store: --out {prefix}.zarr")
    stream, realised = start_simulation(design, session.runner.threads)
    with session.monitor.stage("simulation"), outputs() as staged:
        staged_truth = staged.add(truth_path)
        if separation is not None:
            blocks, summary = (
                gaussian_blocks(design, draw_people(design), separation),
                {"separation": separation, "seed": design.seed},
            )
            labels = stream.samples, gaussian_variants(design)
            start_values(staged.add(path, "values"), "values", *labels, summary).write(0, blocks)
        elif as_store:
            save_stream(stream, path, out, session.monitor)
        else:
            with session.monitor.bar("simulating", design.n_variants, "variants") as advance:
                write_bed(path, stream, staged, advance)
        truth = realised()
        _write_samples(staged_truth, stream.samples, truth.samples)
        if truth.pairs:
            _write_pairs(staged.add(pairs_path), stream.samples, truth.pairs)
    if earlier_pairs and not truth.pairs:
        pairs_path.unlink()  # it describes the cohort that was just replaced
    return [path, *(target for target in staged.pending if target != path)], truth
