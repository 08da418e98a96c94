"""Each command's job, given its parsed flags. Imports are local, so that a command loads only what it needs."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from bigfam.cli.run import Run, check_prefix, running
from bigfam.errors import BigfamError
from bigfam.io import results
from bigfam.io.atomic import check_target
from bigfam.io.labels import samples_from
from bigfam.io.models import SUFFIX, read_model, write_model
from bigfam.model import Model
from bigfam.options import Filters, Fitting, pick
from bigfam.report import wording

Given = dict[str, Any]

_DEMO = {"sibs2": 40, "sibs3": 40, "sibs8": 3, "trio": 30, "twins": 3, "pedigree": 3}


def _write_fit(run: Run, model: Model) -> None:
    samples = samples_from(model.arrays)
    results.write_scores(run.path(".eigenvec"), run.path(".covar"), samples, model["sample_score"])
    results.write_lines(run.path(".eigenval"), (f"{value:.7g}" for value in model["component_eigenvalue"]))
    texts = [samples.fid_or_iid, samples.iid, model["sample_family"].astype(str), model["sample_role"]]
    header = ["FID", "IID", "family", "role", "call_rate"]
    results.write_table(run.path(".samples.tsv"), header, texts, model["sample_call_rate"][:, None], "%.6g")
    write_model(run.path(SUFFIX, "model"), model)


def _flag_components(run: Run, model: Model, given: Given) -> None:
    """Warn of suspect components, and write the regions to exclude, with those that were excluded already."""
    from bigfam.io.lists import region_lines
    from bigfam.qc.diagnostics import describe

    flagged = [finding for finding in model.summary["findings"] if finding["flagged"]]
    regions = sorted({tuple(finding["region"]) for finding in flagged if finding["region"]})
    if regions:
        earlier = region_lines(given["exclude_regions"]) if given.get("exclude_regions") else []
        new = [(contig, max(start - 1, 0), end) for contig, start, end in regions]
        # This file may be the run's own input: it only grows.
        results.write_lines(
            run.staged.add(run.prefix + ".regions.bed"), ("\t".join(map(str, r)) for r in earlier + new)
        )
    for finding in flagged:
        run.session.monitor.warn(describe(finding, run.prefix + ".regions.bed"))


def pca(given: Given) -> None:
    from bigfam.io.lists import read_labels
    from bigfam.workflow.fit import fit, study_for

    plain = given.get("with_plain") or (None if given["report"] else False)
    options = replace(pick(Fitting, given), with_plain=plain)
    with running(given, given["out"]) as run:
        monitor = run.session.monitor
        if given.get("labels") and not Path(given["labels"]).exists():
            raise BigfamError(f"--labels {given['labels']} does not exist. Check the path.")
        check_target(run.prefix + SUFFIX, "model")
        kin0 = run.path(".kin0") if "king" in given["relatives"] else None
        study = study_for(run.session, given["inputs"], given["relatives"], given, options)
        labels = read_labels(given["labels"], study.samples, monitor) if given.get("labels") else None
        model = fit(study, options)
        _flag_components(run, model, given)
        with monitor.stage("writing"):
            _write_fit(run, model)
            if kin0 and study.relatives.king is not None:
                results.write_kin0(kin0, study.fitted_samples, study.relatives.king)
        if given["report"]:
            from bigfam.report.page import write_page

            with monitor.stage("report"):
                write_page(run.path(".html"), model, labels)
        run.summary += wording.fit_lines(model)
        for path in (Path(run.prefix + suffix) for suffix in (".html", ".kin0", ".regions.bed")):
            if path.exists() and path not in run.staged.pending and path.resolve() not in run.read:
                run.summary.append(("Left as it was", f"{path}, from an earlier run"))


def demo(given: Given) -> None:
    prefix = given["out"]
    check_prefix(prefix)
    families = [f"{kind}={count}" for kind, count in _DEMO.items()]
    design = {"n_samples": 1200, "n_populations": 4, "fst": 0.003, "missing": 0.002, "families": families}
    simulate(given | design | {"out": f"{prefix}.cohort"})
    click.echo()
    cohort = {"inputs": (f"{prefix}.cohort.bed",), "labels": f"{prefix}.cohort.truth.tsv"}
    pca(given | cohort | {"relatives": ("king",), "report": True})
    click.echo(f"\nOpen {prefix}.html in a browser.")


def kinship(given: Given) -> None:
    from bigfam.workflow.study import kinship_study

    with running(given, given["out"]) as run:
        path = run.path(".kin0")
        study = kinship_study(run.session, given["inputs"], given)
        with run.session.monitor.stage("writing"):
            results.write_kin0(path, study.fitted_samples, study.relatives.pairs)
        run.summary += wording.study_lines(study.summary())


def project(given: Given) -> None:
    from bigfam.engine.scoring import score_all
    from bigfam.workflow.project import prepare_projection

    if Path(given["out"] + SUFFIX).exists():
        raise BigfamError(f"{given['out']} is the prefix of a fit, whose scores would be lost. Choose another --out.")
    with running(given, given["out"]) as run:
        monitor, model = run.session.monitor, read_model(given["model"], for_scoring=True)
        job = prepare_projection(run.session, model, given["inputs"], given["correction"], pick(Filters, given))
        with monitor.stage("scoring"):
            scores, call_rate = score_all(run.session.runner, job.plan, job.scorer)
        with monitor.stage("writing"):
            results.write_scores(run.path(".eigenvec"), run.path(".covar"), job.samples, scores)
            ids = [job.samples.fid_or_iid, job.samples.iid]
            results.write_table(run.path(".samples.tsv"), ["FID", "IID", "call_rate"], ids, call_rate[:, None], "%.6g")
        unscored = int(np.isnan(scores[:, 0]).sum())
        run.summary += [
            (
                "Samples",
                f"{len(scores) - unscored:,} scored" + f", {unscored:,} with too few calls (NA)" * bool(unscored),
            ),
            (
                "Variants",
                f"{len(job.match.own):,} of the model's {model.summary['n_variants']:,}, matched by {job.match.by}",
            ),
            ("", wording.counted(job.match.counts)),
            *wording.note_lines(job.cohort.notes),
            ("Shrinkage", wording.shrinkage(model) if given["correction"] else "not corrected"),
        ]


def whiten(given: Given) -> None:
    from bigfam.workflow import whiten as job
    from bigfam.workflow.study import open_study

    with running(given, given["out"].rstrip("/")) as run:
        path, method = run.path("", "whitened"), given["method"]
        study = open_study(run.session, given["inputs"], given["relatives"], given, partial(job.whiten_budget, method))
        error = job.whiten(study, method, path)
        run.summary += wording.study_lines(study.summary()) + wording.error_lines(error)


def covariance(given: Given) -> None:
    from bigfam.io.covariances import SUFFIX as ENDING
    from bigfam.workflow.saved import covariance_budget, save_covariance
    from bigfam.workflow.study import open_study

    with running(given, given["out"]) as run:
        path = run.path("" if given["out"].endswith(".zarr") else ENDING, "covariance")
        study = open_study(
            run.session, given["inputs"], "king" if given["kinship"] else "none", given, covariance_budget
        )
        save_covariance(study, path)
        run.summary += wording.study_lines(study.summary())


def convert(given: Given) -> None:
    store = given["out"].rstrip("/")
    with running(given, store, log=None) as run:
        run.check_not_input(Path(store))
        cohort = run.session.reader.convert(given["inputs"], store)
        run.summary += [("Samples", f"{len(cohort.samples):,}"), ("Variants", f"{len(cohort.variants):,}")]
        run.summary += [*wording.note_lines(cohort.notes), ("Wrote", store)]


def _family_counts(values: list[str]) -> dict[str, int]:
    counts: dict[str, int] = {}
    for item in filter(None, ",".join(values).split(",")):
        kind, _, count = item.strip().partition("=")
        if not count.isdecimal():
            raise BigfamError(f"--families {item} has no count. Write it as sibs3=100.")
        counts[kind] = counts.get(kind, 0) + int(count)
    return counts


def simulate(given: Given) -> None:
    from bigfam.simulation.design import Design, draw_people
    from bigfam.workflow.simulate import write_simulation

    design = pick(Design, given | {"families": _family_counts(given["families"])})
    with running(given, given["out"], log=None) as run:
        paths = write_simulation(run.session, design, draw_people(design), given["out"], given.get("gaussian"))
        sizes = f"{design.n_samples:,} samples, {design.n_variants:,} variants, {design.n_populations} populations"
        run.summary += [("Simulated", f"{sizes}, {sum(design.families.values()):,} families")]
        run.summary += [("Wrote" * (at == 0), str(path)) for at, path in enumerate(paths)]


def compare(given: Given) -> None:
    from bigfam.workflow import compare as job

    with running(given, given["out"]) as run:
        study, rows, advice = job.compare(
            run.session, given["inputs"], given["relatives"], given, pick(Fitting, given), given["labels"]
        )
        names = ["instability", "family_share", *["swiss", "rse", "r_squared"] * bool(given["labels"])]
        numbers = np.array([[getattr(row, name) for name in names] for row in rows])
        if given["out"]:
            results.write_table(
                run.path(".compare.tsv"), ["method", *names], [np.array([r.method for r in rows])], numbers, "%.5g"
            )
        run.summary += [
            *wording.study_lines(study.summary()),
            ("", ""),
            ("method", "".join(f"{name:>14}" for name in names)),
        ]
        for row, values in zip(rows, numbers, strict=True):
            run.summary.append(
                (row.method, row.note or "".join(f"{value:>14.3g}".replace("nan", " NA") for value in values))
            )
        if np.isnan(numbers[:, 0]).all():
            run.summary.append(
                ("", f"Instability needs families, over k singletons, and at most {job.STORED_SAMPLES:,} samples.")
            )
        run.summary += [("", ""), ("Advice", advice)]


def report(given: Given) -> None:
    from bigfam.workflow.report import make_report

    model = read_model(given["model"])
    prefix = given["out"] or given["model"].rstrip("/").removesuffix(SUFFIX).removesuffix(".zarr")
    with running(given, prefix, log=None) as run:
        paths = make_report(model, prefix, given["labels"], given["figures"], run.session.monitor)
        run.summary += [("Wrote" * (at == 0), str(path)) for at, path in enumerate(paths)]
