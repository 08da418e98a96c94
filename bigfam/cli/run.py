"""What every command does around its job: the work folder, the outputs, the log and the closing summary."""

import shlex
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import click

from bigfam.cli.terminal import Terminal, printable
from bigfam.engine.resources import format_memory
from bigfam.engine.session import Session, open_session
from bigfam.errors import BigfamError
from bigfam.io.atomic import Outputs, check_target, holding, outputs
from bigfam.io.results.columns import write_lines
from bigfam.io.tables.kinship import with_companions
from bigfam.kernels import jit
from bigfam.options import File, Options, Resources
from bigfam.version import versions

Lines = list[tuple[str, str]]


@dataclass
class Run:
    """A job adds its files through `path`, and what it has to say to `summary`."""

    session: Session
    staged: Outputs
    prefix: str
    read: set[Path]
    summary: Lines = field(default_factory=list)

    def check_not_input(self, target: Path) -> None:
        if target.resolve() in self.read:
            raise BigfamError(f"{target} is an input of this run, and would be overwritten. Choose another --out.")

    def path(self, suffix: str, kind: str | None = None) -> Path:
        target = Path(self.prefix + suffix)
        self.check_not_input(target)
        return self.staged.add(target, kind)

    def check_free(self, *suffixes: str) -> None:
        """Refuse, before any work, to write over an input."""
        for suffix in suffixes:
            self.check_not_input(Path(self.prefix + suffix))

    def note_earlier(self, *suffixes: str) -> None:
        """Name the files under this prefix that could pass for this run's, and are not."""
        for path in (Path(self.prefix + suffix) for suffix in suffixes):
            if path.exists() and path not in self.staged.pending and path.resolve() not in self.read:
                self.summary.append(("Left as it was", f"{path}, from an earlier run"))


def written_lines(paths: Iterable[Path]) -> Lines:
    return [("Wrote" * (at == 0), str(path)) for at, path in enumerate(paths)]


def _table(lines: Lines) -> list[str]:
    width = max(len(name) for name, _ in lines) + 2
    return [f"{name:<{width}}{text}" for name, text in lines]


def _log(run: Run, options: Sequence[Options]) -> list[str]:
    runner, monitor = run.session.runner, run.session.monitor
    head = [
        ("Command", shlex.join(["bigfam", *sys.argv[1:]])),
        ("Versions", ", ".join(f"{name} {number}" for name, number in versions().items())),
        ("Resources", f"{runner.threads} thread{'s' * (runner.threads > 1)}, {format_memory(runner.memory)}"),
        *(("Kernels", note) for note in jit.notes()),
    ]
    sections = {
        "Options": sorted((name, str(value)) for group in options for name, value in group.record().items()),
        "Summary": run.summary,
        "Warnings": [("-", message) for message in monitor.warnings],
        "Seconds": [(name, f"{seconds:.2f}") for name, seconds in monitor.seconds.items()],
    }
    return _table(head) + [line for title, lines in sections.items() if lines for line in ("", title, *_table(lines))]


def _named_files(names: Sequence[File | None]) -> set[Path]:
    paths = [Path(name) for name in names if name]
    return {path.resolve() for path in with_companions(paths) if path.exists()}


def check_prefix(prefix: str) -> None:
    if not prefix or prefix.endswith(("/", "\\")) or Path(prefix).name in ("", ".."):
        raise BigfamError(f"--out {prefix!r} is a folder, not a prefix. Add a name, as in {Path(prefix, 'run')}.")
    check_target(prefix + ".log")


@contextmanager
def _own_work(folder: Path | None) -> Iterator[None]:
    """A run that fails leaves what can be resumed, and no empty folder."""
    own = [folder / name for name in ("checkpoints", "packed")] if folder else []
    try:
        yield
        for inner in own:
            shutil.rmtree(inner, ignore_errors=True)
    finally:
        for empty in [*(inner for path in own for inner in path.glob("*")), *own, folder] if folder else ():
            with suppress(OSError):  # it is absent, or holds something
                empty.rmdir()


@contextmanager
def running(
    prefix: str | None, resources: Resources, *options: Options, reads: Sequence[File | None] = (), log: bool = True
) -> Iterator[Run]:
    """Without a prefix nothing is written. The default work folder goes when the job ends well.

    `options` go into the log. Their files, and those that the job `reads`, are never overwritten.
    """
    if prefix is not None:
        check_prefix(prefix)
    named = _named_files([*reads, *(file for group in (resources, *options) for file in group.files)])
    own_folder = Path(f"{prefix}.work") if prefix and resources.work_dir is None else None
    if own_folder:
        resources = replace(resources, work_dir=own_folder)
    with (
        nullcontext() if prefix is None else holding(prefix),
        _own_work(own_folder),
        open_session(resources, Terminal()) as session,
        outputs() as staged,
    ):
        run = Run(session, staged, prefix or "", named)
        yield run
        if (checkpoints := session.runner.checkpoints) and checkpoints.reused:
            run.summary.append(("Resumed", f"{checkpoints.reused:,} passes, tiles or parts came from checkpoints"))
        if prefix and log:
            write_lines(run.path(".log"), _log(run, [resources, *options]))
    written = written_lines(staged.pending)
    if run.summary or written:
        click.echo(printable("\n".join(_table(run.summary + written))))
