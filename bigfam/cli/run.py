"""What the command line does around a job: it chooses the work folder, writes the logs and prints a summary.

A job is the dataclass behind one command (see `bigfam.workflow.jobs.base`). The work folder holds converted input and
checkpoints. `Lines` is a list of (title, text) pairs, which are printed as two columns.
"""

import json
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bigfam.cli.command import REPEATED_FLAGS
from bigfam.cli.terminal import Terminal, escape_control_characters
from bigfam.engine.execution.resources import format_memory
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.outputs import Output, Outputs
from bigfam.io.results.columns import write_lines
from bigfam.kernels import jit
from bigfam.options import Options, Pipeline, Resources
from bigfam.report.multiqc import SUFFIXES as MULTIQC_SUFFIXES
from bigfam.report.wording import Lines, lines_with_title
from bigfam.utils.progress import Monitor
from bigfam.utils.urls import mask_secrets
from bigfam.utils.warning_codes import IDENTITY_CODES, WarningCode
from bigfam.utils.words import plural
from bigfam.version import versions
from bigfam.workflow.jobs.base import CohortJob, Job, started

if TYPE_CHECKING:
    from bigfam.report.run_summary import Outcome

LOG = Output(".log")
SUMMARY_JSON = Output(".summary.json")
# The exit status under --strict. An error has the status 1, and a mistake in the flags 2.
_IDENTITY_IN_DOUBT_STATUS = 3


def _write_json(path: Path, content: Any) -> None:
    write_lines(path, [json.dumps(content, indent=1, allow_nan=False)])


@dataclass
class Run:
    """A command in progress. The command appends lines to `summary`, which is printed and logged at the end."""

    session: Session  # runs the tasks, reads the genotypes, and receives progress and warnings
    outputs: Outputs  # the files that the command may write; they get their final names when it succeeds
    summary: Lines = field(default_factory=list)
    outcome: "Outcome | None" = None  # what the command found, for PREFIX.summary.json

    def write_sections(self, sections: Mapping[str, Any]) -> None:
        """Write MultiQC's sections, given by suffix. One that is None has no content, and gets no file."""
        for suffix, section in sections.items():
            if section:
                _write_json(self.outputs.staging_path(suffix), section)


def command_outputs(pipeline: Pipeline | None) -> list[Output]:
    """List the files that the command line writes besides those of the job: the log, and any for pipelines."""
    if pipeline is None:
        return [LOG]
    return [*(Output(suffix, enabled=pipeline.multiqc) for suffix in MULTIQC_SUFFIXES), SUMMARY_JSON, LOG]


def _write_summary_json(run: Run, path: Path) -> None:
    """Write PREFIX.summary.json to its temporary `path`. Every other output must have been given its path by now."""
    from bigfam.report.run_summary import run_summary

    assert run.outcome
    files = {name.removeprefix(run.outputs.prefix): name for name in run.outputs.written}
    _write_json(path, run_summary(run.outcome, run.session.monitor.warnings, files))


def _fail_if_identity_in_doubt(monitor: Monitor) -> None:
    """End the command with a non-zero status if a warning has put a sample's identity in doubt."""
    given_codes = {warning.code for warning in monitor.warnings}
    if codes := [code.value for code in IDENTITY_CODES if code in given_codes]:
        click.echo(
            f"Error: a sample's identity is in doubt ({', '.join(codes)}), and --strict was given. All files were "
            "written. Correct the records or --remove the samples that the warnings name, and run again.",
            err=True,
        )
        raise click.exceptions.Exit(_IDENTITY_IN_DOUBT_STATUS)


def _two_columns(lines: Lines) -> list[str]:
    """Format (title, text) pairs so that the texts are aligned."""
    width = max(len(name) for name, _ in lines) + 2
    return [f"{name:<{width}}{text}" for name, text in lines]


def _log_lines(run: Run, options: Sequence[Options]) -> list[str]:
    """Return the lines of the log: the command, versions, options, summary, warnings and the time of each stage."""
    runner, monitor = run.session.runner, run.session.monitor
    header = [
        ("Command", shlex.join(["bigfam", *map(mask_secrets, sys.argv[1:])])),
        ("Versions", ", ".join(f"{name} {number}" for name, number in versions().items())),
        ("Resources", f"{plural(runner.threads, 'thread')}, {format_memory(runner.memory)}"),
        *(("Kernels", note) for note in jit.notes()),  # only if the compiled inner loops failed their self-test
    ]
    sections = {
        "Options": sorted((name, str(value)) for group in options for name, value in group.record().items()),
        "Summary": run.summary,
        "Warnings": [("-", warning.message) for warning in monitor.warnings],
        "Seconds": [(name, f"{seconds:.2f}") for name, seconds in monitor.seconds.items()],
    }
    log = _two_columns(header)
    for title, lines in sections.items():
        if lines:
            log += ["", title, *_two_columns(lines)]
    return log


def check_prefix(prefix: str) -> None:
    """Raise if --out names a folder instead of the start of a file name."""
    if not prefix or prefix.endswith(("/", "\\")) or Path(prefix).name in ("", ".."):
        raise BigfamError(f"--out {prefix!r} is a folder, not a prefix. Add a name, as in {Path(prefix, 'run')}.")


def warn_of_repeated_flags(monitor: Monitor) -> None:
    """Warn of each flag that takes one value and was given several. Scripts rely on the last overriding the others."""
    context = click.get_current_context(silent=True)
    for flag, value in (context.meta.get(REPEATED_FLAGS, {}) if context else {}).items():
        monitor.warn(
            WarningCode.FLAG_REPEATED,
            f"{flag} was given more than once, and only the last value is used: {value}. To use several lists, join "
            "them in one file.",
        )


@contextmanager
def run_command(
    job: Job, resources: Resources, logged_options: Sequence[Options] | None = None, pipeline: Pipeline | None = None
) -> Iterator[Run]:
    """Start a job for the duration of a `with` block, and print its summary at the end.

    If `logged_options` are given, PREFIX.log is written too, and lists them. PREFIX is the value of --out; without it,
    nothing is written. A job that reads genotypes uses PREFIX.work as its work folder, unless --work-dir is given.
    A command that passes its `pipeline` flags must set `Run.outcome`, and gets PREFIX.summary.json.
    """
    work_dir = None
    if job.prefix is not None:
        check_prefix(job.prefix)
        work_dir = f"{job.prefix}.work" if isinstance(job, CohortJob) else None
    extra_outputs = command_outputs(pipeline) if logged_options else []
    with started(job, resources, Terminal(), also=extra_outputs, work_dir=work_dir) as (session, outputs):
        run = Run(session, outputs)
        warn_of_repeated_flags(session.monitor)
        yield run
        # A pass is one read of all the genotypes, a tile is a piece of a samples × samples matrix, and a part is a
        # piece of an input file that one task converts.
        if (checkpoints := session.runner.checkpoints) and checkpoints.reused:
            run.summary.append(("Resumed", f"{checkpoints.reused:,} passes, tiles or parts came from checkpoints"))
        # Ask for the log's path first, as `left_from_earlier` lists the existing outputs that were not asked for.
        # `enabled` has the suffixes of the outputs that this run may write.
        log_path = outputs.staging_path(LOG.suffix) if LOG.suffix in outputs.enabled else None
        if pipeline:
            _write_summary_json(run, outputs.staging_path(SUMMARY_JSON.suffix))
        run.summary += [("Left as it was", f"{name}, from an earlier run") for name in outputs.left_from_earlier]
        if log_path and logged_options:
            resources_used = replace(resources, work_dir=resources.work_dir or work_dir)
            write_lines(log_path, _log_lines(run, [resources_used, *logged_options]))
    summary = _two_columns(run.summary + lines_with_title("Wrote", outputs.written))
    click.echo(escape_control_characters("\n".join(summary)))
    if pipeline and pipeline.strict:
        _fail_if_identity_in_doubt(session.monitor)
