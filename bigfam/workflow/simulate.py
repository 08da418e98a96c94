"""Write a simulated cohort with its truth: the job of `bigfam simulate`."""

from pathlib import Path

from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.atomic import outputs
from bigfam.io.genotypes.bed import write_bed
from bigfam.io.results.columns import write_table
from bigfam.io.stores.real_values import write_values
from bigfam.simulation.design import Design
from bigfam.simulation.gaussian import gaussian_blocks, gaussian_variants
from bigfam.simulation.genotypes import simulate_stream
from bigfam.simulation.people import People


def write_simulation(
    session: Session, design: Design, people: People, out: str, separation: float | None = None
) -> list[Path]:
    """Write a store if `out` ends in .zarr, and otherwise a bed file. Returns the paths, the cohort's first.

    With a `separation`, the values are Gaussian.
    """
    as_store = out.endswith(".zarr")
    prefix = out.removesuffix(".zarr" if as_store else ".bed")
    path, truth_path = Path(out if as_store else f"{prefix}.bed"), Path(f"{prefix}.truth.tsv")
    taken = [file for file in (path, Path(f"{prefix}.bim"), Path(f"{prefix}.fam")) if file.exists()]
    if taken and not truth_path.exists():
        raise BigfamError(f"{taken[0]} exists and was not simulated, so it would be lost. Choose another output name.")
    if separation is not None and not as_store:
        raise BigfamError(f"A bed file cannot hold Gaussian values. Write a store: --out {prefix}.zarr")
    stream, truth = simulate_stream(design, people, session.runner.threads), people.truth()
    with session.monitor.stage("simulation"), outputs() as staged:
        texts = [stream.samples.fid_or_iid, stream.samples.iid, truth["population"], truth["family"].astype(str)]
        write_table(staged.add(truth_path), ["FID", "IID", *truth], texts, truth["admixture"][:, None], "%.4g")
        if separation is not None:
            blocks, summary = (
                gaussian_blocks(design, people, separation),
                {"separation": separation, "seed": design.seed},
            )
            write_values(
                staged.add(path, "values"), "values", stream.samples, gaussian_variants(design), blocks, summary
            )
        elif as_store:
            session.reader.save(stream, path, out)
        else:
            with session.monitor.bar("simulating", design.n_variants, "variants") as advance:
                write_bed(path, stream, staged, advance)
    return [path, *(target for target in staged.pending if target != path)]
