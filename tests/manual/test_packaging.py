"""The conda recipe states the version, the dependencies and the command of pyproject.toml."""

import re
import tomllib
from pathlib import Path

import bigfam

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
RECIPE = (ROOT / "conda/meta.yaml").read_text()
CONDA_NAMES = {"dask": "dask-core", "matplotlib": "matplotlib-base", "isal": "python-isal"}


def test_the_recipe_has_the_dependencies_of_the_package_with_the_same_floors():
    extras = PROJECT["optional-dependencies"]
    isal = [requirement for requirement in extras["test"] if requirement.startswith("isal")]
    requirements = [*PROJECT["dependencies"], *extras["pgen"], *isal, f"python{PROJECT['requires-python']}"]
    bounds = dict(re.match(r"([\w-]+)([^;]*)", requirement).groups() for requirement in requirements)
    del bounds["deflate"]
    in_recipe = re.findall(r"- (\S+) (\S+)", RECIPE.partition("  run:\n")[2].partition("\n\n")[0])
    assert dict(in_recipe) == {CONDA_NAMES.get(name, name): bound for name, bound in bounds.items()}


def test_the_recipe_has_the_version_and_the_command_of_the_package():
    assert f'set version = "{bigfam.__version__}"' in RECIPE
    assert f"- bigfam = {PROJECT['scripts']['bigfam']}\n" in RECIPE
