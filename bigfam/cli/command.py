"""The click classes from which each command is built: a function with type annotations, and a list of flags."""

import inspect
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import click

from bigfam.cli.imports import fast_imports
from bigfam.options import Options

# The sections of a command's help, in order. The first is for the flags that belong to no other.
COMMAND_OPTIONS, INPUT, FILTERS, RELATIVES, RESOURCES = SECTIONS = (
    "Options",
    "Input",
    "Filters",
    "Relatives",
    "Resources",
)
# The key in click's `Context.meta` of the flags that were repeated, each with the value that counts.
REPEATED_FLAGS = "bigfam.repeated_flags"


class Flag(click.Option):
    """A click option that is listed in one of the `SECTIONS` of the help."""

    def __init__(self, *names: str, section: str = COMMAND_OPTIONS, **settings: Any) -> None:
        super().__init__(names, **settings)
        self.section = section


class Command(click.Command):
    """A click command that calls `function`, and takes its name and help text from it.

    A parameter that is annotated with a subclass of `Options` (a dataclass of related options, such as `Filters`) is
    built from the flags that have the names of that class's fields. A flag whose value is None leaves the field at its
    default. Any other parameter receives the value of the flag or argument of its own name.
    """

    def __init__(self, function: Callable[..., None], params: Sequence[click.Parameter]) -> None:
        super().__init__(function.__name__, params=list(params), help=inspect.getdoc(function))
        self.function = function

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse the arguments, and record in `ctx.meta` each flag that takes one value and was given several."""
        _, _, occurrences = self.make_parser(ctx).parse_args(args=list(args))
        remaining_args = super().parse_args(ctx, args)
        ctx.meta[REPEATED_FLAGS] = {
            flag.opts[-1]: ctx.params.get(flag.name or "")
            for flag in occurrences
            if isinstance(flag, click.Option) and not (flag.multiple or flag.is_flag) and occurrences.count(flag) > 1
        }
        return remaining_args

    def invoke(self, ctx: click.Context) -> None:
        """Build the function's arguments from the parsed flags, and call it."""
        given_flags = {name: value for name, value in ctx.params.items() if value is not None}
        arguments = {
            name: annotation.of(given_flags)
            if inspect.isclass(annotation) and issubclass(annotation, Options)
            else ctx.params[name]
            for name, annotation in inspect.get_annotations(self.function).items()
            if name != "return"
        }
        with fast_imports():
            import_module("bigfam.cli.run")
        self.function(**arguments)

    def sections(self, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
        """Return the (flag, help text) pairs of each section that has any."""
        help_by_section: dict[str, list[tuple[str, str]]] = {section: [] for section in SECTIONS}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                help_by_section[getattr(parameter, "section", COMMAND_OPTIONS)].append(record)
        return {section: records for section, records in help_by_section.items() if records}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the flags' help, section by section."""
        for section, records in self.sections(ctx).items():
            with formatter.section(section):
                formatter.write_dl(records)
