"""The process table, as Linux shows it. On other systems it appears empty."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

# These are fields 3, 4 and 22 of /proc/PID/stat in proc(5), counted from after the command's name.
_STATE_FIELD = 0
_PARENT_FIELD = 1
_START_FIELD = 19
_ENDED_STATES = (b"Z", b"X")


class Process(NamedTuple):
    """A living process. When it `started`, in clock ticks, tells it from a later one of its id."""

    pid: int
    parent: int
    started: str

    @classmethod
    def find(cls, pid: int) -> Self | None:
        """Return the process with this id, or None if it is gone or a zombie."""
        # The fields follow the command's name, which may itself hold spaces and brackets.
        fields = _read(pid, "stat").rpartition(b")")[2].split()
        if not fields or fields[_STATE_FIELD] in _ENDED_STATES:
            return None
        return cls(pid, int(fields[_PARENT_FIELD]), fields[_START_FIELD].decode())

    def is_alive(self) -> bool:
        """Whether it still runs, under whichever parent."""
        found = self.find(self.pid)
        return found is not None and found.started == self.started

    def command(self) -> list[str]:
        """Return the words of its command line."""
        return _read(self.pid, "cmdline").decode(errors="replace").split("\0")[:-1]

    def environment(self) -> dict[str, str]:
        """Return the variables that it began with, or none if it is another user's."""
        entries = _read(self.pid, "environ").decode(errors="replace").split("\0")
        return dict(entry.partition("=")[::2] for entry in entries)


def all_processes() -> Iterator[Process]:
    """Yield every process that the caller can see."""
    for folder in Path("/proc").glob("[0-9]*"):
        if process := Process.find(int(folder.name)):
            yield process


def descendants(pid: int) -> list[Process]:
    """Return the children of a process, their children, and so on."""
    children = defaultdict(list)
    for process in all_processes():
        children[process.parent].append(process)
    found = children.pop(pid, [])
    for process in found:
        found += children.pop(process.pid, [])
    return found


def _read(pid: int, name: str) -> bytes:
    try:
        return Path(f"/proc/{pid}/{name}").read_bytes()
    except OSError:
        return b""
