"""The limits that a container or a batch system sets through Linux's control groups.

They are read from the file system whose top is `root`.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIPS = "proc/self/cgroup"
_HIERARCHY = "sys/fs/cgroup"


def memory_limit(root: Path = Path("/")) -> float:
    """Return the bytes that the process's group may hold, which may be infinite."""
    limit = math.inf
    for folder in _groups("memory", root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limit = min(limit, int((folder / name).read_text()))
    return limit


def cpu_quota(root: Path = Path("/")) -> float:
    """Return how many CPUs' worth of time the process's group gets, which may be infinite."""
    limit = math.inf
    for folder in _groups("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                # Without a quota, version 1 says -1, and version 2 "max".
                if quota > 0:
                    limit = min(limit, quota / period)
    return limit


def _groups(controller: str, root: Path) -> Iterator[Path]:
    """Yield the folders of the process's group and of its ancestors, whose limits also bind it."""
    try:
        lines = (root / _MEMBERSHIPS).read_text().splitlines()
    except OSError:
        return
    for line in lines:
        # A line names controllers in version 1 only.
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                yield root / _HIERARCHY / controllers / folder
