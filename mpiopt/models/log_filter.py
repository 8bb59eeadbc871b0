"""Dropping or rewording the package's log messages for the length of a block."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def filtered_log(keeps: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    """Log only the records that `keeps` returns true for. It may also change them."""
    log = logging.getLogger("mpiopt")
    log.addFilter(keeps)
    try:
        yield
    finally:
        log.removeFilter(keeps)
