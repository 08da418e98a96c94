"""Limit the number of threads that BLAS uses, so that they do not compete with Dask's threads."""

import sys
from contextlib import AbstractContextManager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

from bigfam.engine.execution.resources import allowed_threads


@lru_cache(maxsize=1)
def _controller(n_imported_modules: int) -> ThreadpoolController:
    """Return a controller of the loaded BLAS and OpenMP libraries.

    Finding them is slow, so the result is cached. Another library is normally loaded by an import, so the number of
    imported modules serves as the cache key.
    """
    return ThreadpoolController()


def blas_threads(count: int) -> AbstractContextManager[object]:
    """Return a context in which each loaded BLAS or OpenMP library uses at most `count` threads.

    It never uses more than there are processors, as its threads busy-wait for each other.
    """
    return _controller(len(sys.modules)).limit(limits=count if count == 1 else min(count, allowed_threads()))
