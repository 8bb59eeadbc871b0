"""Keeping BLAS to a rank's share of the cores."""

import sys
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController


def blas_libraries() -> list[dict[str, Any]]:
    """Describe each BLAS that is loaded, as threadpoolctl does."""
    return _controller(_other_modules()).info()


def threads_allowed(cores: int) -> int:
    """Return this rank's share of the `cores`, or the user's limit on BLAS if that is lower."""
    return min([cores, *(library["num_threads"] for library in blas_libraries())])


def limited_threads(cores: int) -> AbstractContextManager[object]:
    """Hold every BLAS that is loaded to `threads_allowed`, until the context is left."""
    return _controller(_other_modules()).limit(limits=threads_allowed(cores))


def _other_modules() -> int:
    """Return how many modules are loaded besides mpiopt's own, none of which is compiled code."""
    return _count_others(len(sys.modules))


@lru_cache(maxsize=1)
def _count_others(loaded: int) -> int:
    """Go through the names, which is needed only when the number that is `loaded` has changed."""
    return sum(not name.startswith("mpiopt.") for name in list(sys.modules))


@lru_cache(maxsize=1)
def _controller(modules: int) -> Any:
    """Scan the process for BLAS libraries, which is slow. Only new `modules` can bring new ones."""
    return ThreadpoolController().select(user_api="blas")
