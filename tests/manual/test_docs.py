"""The manual's examples run, its reference pages and links are current, and imports follow the layers."""

import ast
import doctest
import inspect
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest
from helpers import needs_posix, ok

import bigfam
from bigfam import options
from bigfam.cli.command import COMMAND_OPTIONS, SECTIONS
from bigfam.cli.main import bigfam as commands
from bigfam.methods.table import METHODS

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.M | re.S)
# The packages from the bottom up, as in docs/architecture.md. Each may import only from earlier rows.
LAYERS = [
    ["utils"],
    ["data"],
    ["kernels", "methods"],
    ["io"],
    ["engine"],
    ["qc"],
    ["relatives", "groups", "evaluate", "simulation"],
    ["identity"],
    ["report"],
    ["workflow"],
    ["api", "cli"],
]


def run_line(line):
    """Run one line of an example: in this process if it is a simple bigfam command, and otherwise in a shell."""
    if re.fullmatch(r"bigfam [\w .,=-]+", line):
        ok(*line.split()[1:])
        return
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-e", "-o", "pipefail", "-c", line], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, line + done.stderr


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("page", sorted(p.name for p in DOCS.glob("*.md") if BLOCK.search(p.read_text())))
def test_examples(page, here):
    if page == "sgkit.md":
        pytest.importorskip("sgkit", reason="sgkit pins older libraries, and has its own environment")
    for language, code in BLOCK.findall((DOCS / page).read_text()):
        Path("example.py").write_text(code)
        if language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                run_line(line)
        elif "__main__" in code:  # its processes import it again
            run_line(f"{shlex.quote(sys.executable)} example.py")
        else:
            runpy.run_path("example.py")


def command_line_page():
    """Return the text of docs/command-line.md: each command's own flags, then the shared flags by purpose."""
    context = click.Context(commands, info_name="bigfam", show_default=True, help_option_names=[])
    sections = {name: command.sections(context) for name, command in commands.commands.items()}
    shared = {title: {} for title in SECTIONS[1:]}
    for title, meanings in shared.items():
        for own in sections.values():
            for flag, text in own.get(title, []):
                meanings.setdefault(flag, text)

    def rows(chosen):
        # A bar would end the cell, and Markdown's dialects differ in how to escape one in code.
        cells = ((flag.replace("|", ", "), " ".join(text.split())) for flag, text in chosen)
        return ["", "| flag | meaning |", "|---|---|", *(f"| `{flag}` | {text} |" for flag, text in cells)]

    def own_flags(name):
        """Return a command's own flags, and any shared flag whose help text differs in this command."""
        records = ((title, record) for title, own in sections[name].items() for record in own)
        return [
            (flag, text) for title, (flag, text) in records if title == COMMAND_OPTIONS or shared[title][flag] != text
        ]

    def reference(title, own):
        def names(flags):
            return ", ".join(f"`{flag.split()[0]}`" for flag in flags)

        link, taken = f"[{title.lower()}](#{title.lower()})", [flag for flag, _ in own]
        others = [flag for flag in shared[title] if flag not in taken]
        if not others:
            return link
        return f"{link} (not {names(others)})" if len(others) < len(taken) else f"{link} (only {names(taken)})"

    lines = ["# Command line", "", inspect.cleandoc(commands.help)]
    for name, command in commands.commands.items():
        usage = " ".join(["bigfam", name, *command.collect_usage_pieces(context)])
        also = "; ".join(reference(title, own) for title, own in sections[name].items() if title != COMMAND_OPTIONS)
        lines += ["", f"## `{usage}`", "", command.help, *rows(own_flags(name)), "", f"Also: {also}."]
    for title, flags in shared.items():
        lines += ["", f"## {title}", *rows(flags.items())]
    return "\n".join(lines) + "\n"


def test_help_groups_the_flags_by_purpose():
    parts = re.split(r"^(\w+):$", ok("pca", "--help").out, flags=re.M)
    shown = dict(zip(parts[1::2], parts[2::2], strict=True))
    assert list(shown) == ["Options", "Input", "Filters", "Relatives", "Resources"]
    for text, flag in zip(shown.values(), ("--method", "--labels", "--maf", "--min-kinship", "--memory"), strict=True):
        assert flag in text
    assert "[default: 0.01]" in shown["Filters"]


def test_the_command_line_page_is_current():
    assert (DOCS / "command-line.md").read_text() == command_line_page(), "see CONTRIBUTING.md"


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--(?!no-)[a-z][\w-]*", text))


@pytest.mark.parametrize("command", commands.commands)
def test_the_page_gives_a_command_the_flags_of_its_help(command):
    """Follow the page's links to the shared flags, and compare the result with --help."""
    parts = dict(
        re.findall(r"^## `?(?:bigfam )?(\w+)(.*?)(?=^## |\Z)", (DOCS / "command-line.md").read_text(), re.M | re.S)
    )

    def in_table(title):
        return flags_in(" ".join(re.findall(r"^\| `(.*?)` \|", parts[title], re.M)))

    on_page = in_table(command)
    for title, word, listed in re.findall(r"\[(\w+)\]\(#\w+\)(?: \((not|only) ([^)]*)\))?", parts[command]):
        on_page |= flags_in(listed) if word == "only" else in_table(title.capitalize()) - flags_in(listed)
    in_help = flags_in(" ".join(re.findall(r"^  (-\S+(?: --\S+)?)", ok(command, "--help").out, re.M)))
    assert on_page == in_help - {"--help"}


FUNCTIONS = [name for name in bigfam.__all__ if inspect.isfunction(getattr(bigfam, name))]


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_has_every_parameter_and_a_true_example(name, here):
    function = getattr(bigfam, name)
    text = inspect.getdoc(function)
    parts = re.split(r"^(\w+)\n-+\n", text, flags=re.M)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    assert [title for title in sections if title != "References"] == ["Parameters", "Returns", "Examples"]
    described = re.findall(r"\w+", " ".join(re.findall(r"^\S.*", sections["Parameters"], re.M)))
    assert sorted(described) == sorted(inspect.signature(function).parameters)
    assert f"bigfam.{name}(" in sections["Examples"]
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, None))
    assert outcome.failed == 0 and outcome.attempted > 1


def test_every_public_name_and_option_is_documented():
    page = (DOCS / "python.md").read_text()
    groups = (options.Filters, options.Relatedness, options.Resources)
    assert set(options.CohortOptions.__annotations__) == {name for group in groups for name in group().record()}
    for name in {*bigfam.__all__, *options.CohortOptions.__annotations__} - {"__version__"}:
        assert f"`{name}" in page
    in_reference = re.findall(r"^::: bigfam\.(\w+)$", (DOCS / "api.md").read_text(), re.M)
    assert sorted(in_reference) == sorted(set(bigfam.__all__) - {"__version__"})
    assert all(getattr(bigfam, name).__doc__ for name in bigfam.__all__)
    assert tuple(METHODS) == options.METHODS


def test_every_link_has_its_target():
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *DOCS.glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!https)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], (
                    f"{page.name}: {anchor}"
                )


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_the_pages_for_contributors_name_only_files_that_exist(page):
    paths = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", (ROOT / page).read_text())
    assert len(paths) > 10
    assert [path for path in paths if not (ROOT / path).exists() and not (ROOT / "bigfam" / path).exists()] == []


def test_imports_go_one_way():
    level = {package: at for at, packages in enumerate(LAYERS) for package in packages}
    for path in (ROOT / "bigfam").rglob("*.py"):
        own = path.relative_to(ROOT / "bigfam").parts[0]
        imports = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        for used in {name.split(".")[1] for name in imports if name.startswith("bigfam.")} & set(level):
            # The modules at the top level, such as options.py, may use utils alone.
            assert used == own or level[used] < level.get(own, 1) or own in ("__init__.py", "__main__.py"), (
                f"{path} imports {used}"
            )


if __name__ == "__main__":
    (DOCS / "command-line.md").write_text(command_line_page())
