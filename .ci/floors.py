"""Print pip constraints that hold every dependency at the floor that pyproject.toml declares."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["pgen"], *extras["bgen"]]:
    floor = re.match(r"([\w-]+)>=([\d.]+)", requirement)
    if floor is None:
        raise SystemExit(f"{requirement} declares no floor.")
    print(f"{floor[1]}=={floor[2]}")
