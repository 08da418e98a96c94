"""Release numbers."""

import sys

__version__ = "0.2.0"


def versions() -> dict[str, str]:
    """Return the versions of bigfam, Python and the numerical libraries that are loaded."""
    loaded = {name: sys.modules.get(name) for name in ("numpy", "scipy", "llvmlite", "dask", "distributed")}
    own = {"bigfam": __version__, "python": sys.version.split()[0]}
    return own | {name: module.__version__ for name, module in loaded.items() if module}
