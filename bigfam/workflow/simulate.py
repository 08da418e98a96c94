"""Write a simulated cohort with its truth: the job of `bigfam simulate`."""

from pathlib import Path

from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.atomic import outputs
from bigfam.io.bed import write_bed
from bigfam.io.results import write_table
from bigfam.simulation.design import Design, People
from bigfam.simulation.genotypes import simulate_stream


def write_simulation(session: Session, design: Design, people: People, out: str) -> list[Path]:
    """Write a store if `out` ends in .zarr, and otherwise a bed file. Returns the paths, the cohort's first."""
    prefix = out.removesuffix(".zarr") if out.endswith(".zarr") else out.removesuffix(".bed")
    stream, truth = simulate_stream(design, people, session.runner.threads), people.truth()
    path = Path(out if out.endswith(".zarr") else f"{prefix}.bed")
    taken = [file for file in (path, Path(f"{prefix}.bim"), Path(f"{prefix}.fam")) if file.exists()]
    if taken and not Path(f"{prefix}.truth.tsv").exists():
        raise BigfamError(f"{taken[0]} exists and was not simulated, so it would be lost. Choose another output name.")
    with session.monitor.stage("simulation"), outputs() as staged:
        texts = [
            stream.samples.fid_or_iid,
            stream.samples.iid,
            truth["population"],
            truth["family"].astype(str),
        ]
        write_table(
            staged.add(f"{prefix}.truth.tsv"),
            ["FID", "IID", *truth],
            texts,
            truth["admixture"][:, None],
            "%.4g",
        )
        if out.endswith(".zarr"):
            session.reader.save(stream, path, out)
        else:
            with session.monitor.bar("simulating", design.n_variants, "variants") as advance:
                write_bed(path, stream, staged, advance)
    return [path, *(target for target in staged.pending if target != path)]
