"""Shorten the imports at the start of a command, which take a large part of a small run.

Both measures affect the whole process, so only the command line uses them, and not the Python functions.
"""

import gc
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# SciPy fetches every attribute of NumPy when it is imported, and that imports these subpackages. bigfam does not use
# them, and they take more than half of the time to import `scipy.sparse`.
_UNUSED_NUMPY_PACKAGES = ("f2py", "testing", "polynomial")


def _defer_unused_numpy_packages() -> None:
    """Replace each of `_UNUSED_NUMPY_PACKAGES` by a lazy module, which is imported only if something in it is used."""
    import numpy as np

    for name in _UNUSED_NUMPY_PACKAGES:
        if f"numpy.{name}" not in sys.modules and (spec := importlib.util.find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(np, name, module)


@contextmanager
def fast_imports() -> Iterator[None]:
    """Speed up the imports in a `with` block.

    Importing creates many objects and little garbage, so garbage collection is paused. Freezing then keeps those
    objects out of later collections.
    """
    gc.disable()
    try:
        _defer_unused_numpy_packages()
        yield
    finally:
        gc.freeze()
        gc.enable()
