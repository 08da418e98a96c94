"""What every command does around its job: the work folder, the outputs, the log and the closing summary."""

import shlex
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
from bigfam.io.atomic import Outputs, check_local, check_target, holding, outputs
from bigfam.io.places import Place, as_place, children, remove_if_empty, remove_tree
from bigfam.io.remote import RemotePath
from bigfam.io.results.columns import write_lines
from bigfam.io.stores.publishing import check_remote_target
from bigfam.io.tables.kinship import with_companions
from bigfam.io.urls import masked
from bigfam.kernels import jit
from bigfam.options import File, Options, Resources
from bigfam.version import versions

Lines = list[tuple[str, str]]
# How the names of checkpoints, packed copies and temporary folders start.
_WORK_NAMES = r"[0-9a-f]{40}|bigfam-"


def _overwritten(target: Place) -> BigfamError:
    return BigfamError(f"{target} is an input of this run, and would be overwritten. Choose another --out.")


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
            raise _overwritten(target)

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
        ("Command", shlex.join(["bigfam", *map(masked, sys.argv[1:])])),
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
    check_local(prefix)
    if not prefix or prefix.endswith(("/", "\\")) or Path(prefix).name in ("", ".."):
        raise BigfamError(f"--out {prefix!r} is a folder, not a prefix. Add a name, as in {Path(prefix, 'run')}.")
    check_target(prefix + ".log")


@contextmanager
def _own_work(folder: Place) -> Iterator[None]:
    """A run that fails leaves what can be resumed, and no empty folder."""
    own = [folder / name for name in ("checkpoints", "packed")]
    try:
        yield
        for inner in own:
            remove_tree(inner, _WORK_NAMES)
    finally:
        with suppress(BigfamError):  # out of reach
            for empty in [*(path / name for path in own for name in children(path)), *own, folder]:
                remove_if_empty(empty)


@contextmanager
def _run(prefix: str, resources: Resources, named: set[Path], logged: Sequence[Options] | None) -> Iterator[Run]:
    """The default work folder goes when the job ends well. There is a log if there are options to be `logged`."""
    own_folder = f"{prefix}.work" if prefix and resources.work_dir is None else None
    if own_folder:
        resources = replace(resources, work_dir=own_folder)
    with (
        _own_work(as_place(own_folder)) if own_folder else nullcontext(),
        open_session(resources, Terminal()) as session,
        outputs() as staged,
    ):
        run = Run(session, staged, prefix, named)
        yield run
        if (checkpoints := session.runner.checkpoints) and checkpoints.reused:
            run.summary.append(("Resumed", f"{checkpoints.reused:,} passes, tiles or parts came from checkpoints"))
        if prefix and logged is not None:
            write_lines(run.path(".log"), _log(run, [resources, *logged]))
    written = written_lines(staged.pending)
    if run.summary or written:
        click.echo(printable("\n".join(_table(run.summary + written))))


@contextmanager
def running(
    prefix: str | None, resources: Resources, *options: Options, reads: Sequence[File | None] = (), log: bool = True
) -> Iterator[Run]:
    """Without a prefix nothing is written.

    `options` go into the log. Their files, and those that the job `reads`, are never overwritten.
    """
    if prefix is not None:
        check_prefix(prefix)
    named = _named_files([*reads, *(file for group in (resources, *options) for file in group.files)])
    with (
        nullcontext() if prefix is None else holding(prefix),
        _run(prefix or "", resources, named, options if log else None) as run,
    ):
        yield run


@contextmanager
def running_to_store(store: str, resources: Resources, reads: Sequence[File]) -> Iterator[Run]:
    """For a job whose only output is a genotype store, which may be under a URL. That has no lock to hold."""
    target = as_place(store)
    if isinstance(target, RemotePath):
        check_remote_target(target)
        if store in (str(name).rstrip("/") for name in reads):
            raise _overwritten(target)
        with _run(store, resources, set(), None) as run:
            yield run
    else:
        with running(store, resources, reads=reads, log=False) as run:
            run.check_not_input(target)
            yield run
