"""A command: a typed function, and flags that its help groups by purpose."""

import gc
import inspect
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import click

from bigfam.options import Options

OWN, INPUT, FILTERS, RELATIVES, RESOURCES = SECTIONS = ("Options", "Input", "Filters", "Relatives", "Resources")


class Flag(click.Option):
    def __init__(self, *names: str, section: str = OWN, **settings: Any) -> None:
        super().__init__(names, **settings)
        self.section = section


class Command(click.Command):
    """Calls `job`. A parameter that is a group of `Options` is built from its flags; any other is the flag itself."""

    def __init__(self, job: Callable[..., None], params: Sequence[click.Parameter]) -> None:
        super().__init__(job.__name__, params=list(params), help=inspect.getdoc(job))
        self.job = job

    def invoke(self, ctx: click.Context) -> None:
        stated = {name: value for name, value in ctx.params.items() if value is not None}
        arguments = {
            name: kind.of(stated) if inspect.isclass(kind) and issubclass(kind, Options) else ctx.params[name]
            for name, kind in inspect.get_annotations(self.job).items()
            if name != "return"
        }
        gc.disable()  # importing makes much to scan and nothing to free
        try:
            import_module("bigfam.cli.run")
        finally:
            gc.freeze()
            gc.enable()
        self.job(**arguments)

    def sections(self, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
        """Return each flag's spelling and help, by purpose."""
        found: dict[str, list[tuple[str, str]]] = {section: [] for section in SECTIONS}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                found[getattr(parameter, "section", OWN)].append(record)
        return {section: records for section, records in found.items() if records}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for section, records in self.sections(ctx).items():
            with formatter.section(section):
                formatter.write_dl(records)
