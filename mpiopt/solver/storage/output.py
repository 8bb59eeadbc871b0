"""A job's result file: claiming its path, and replacing it at each checkpoint.

A live owner on this host turns a second job away. An owner elsewhere may be dead, so it is
displaced, which it finds out before its next rename.
"""

import errno
import glob
import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic, sleep

from mpiopt.errors import InputError, RunError
from mpiopt.solver.storage import atomic_file
from mpiopt.solver.storage.file_system import try_renaming, why_irreplaceable
from mpiopt.solver.storage.ownership import TOKEN_DIGITS, Claim, Owner

_log = logging.getLogger("mpiopt")

# Ranks outlive a killed launcher by a moment, so a live owner gets this many seconds to end.
_OWNER_GRACE = 3.0
_POLL_SECONDS = 0.05
# A name of this many bytes leaves room for a temporary file's additions within the usual 255.
_LONGEST_NAME = 200


class Output:
    """One job's claim on the result file. Only rank 0 has one, and nothing here is collective.

    Making one only checks that the path can be used. `take` claims it, once the run is certain to
    start, so that a job that is refused disturbs no other.
    """

    def __init__(self, path: str | os.PathLike[str], may_exist: bool) -> None:
        self.path = Path(os.path.realpath(path))
        self._shown = os.fspath(path)
        self._stem = _hidden_stem(self.path)
        # The lock of a crashed node must not turn away the job that is requeued on another.
        self._claim = Claim(Path(f"{self._stem}.owner"), lock=False)
        self._temporary = Path(f"{self._stem}.{self._claim.me.token}.tmp")
        self._is_taken = False
        try:
            self._check(may_exist)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise self._write_error(error) from None
            raise InputError(f"`output` {path} cannot be written: {_reason(error)}") from None
        self._version = _file_version(self.path)

    def require_replaceable(self) -> None:
        """Refuse an existing file that a checkpoint could not, or should not, replace."""
        if self.path.exists() and not os.access(self.path, os.W_OK):
            raise InputError(f"`output` {self._shown} is write-protected")
        if reason := why_irreplaceable(self.path):
            raise InputError(f"`output` {self._shown} cannot be written: {reason}")

    def take(self) -> None:
        """Claim the path, and clear away what earlier jobs left beside it, only once."""
        if self._is_taken:
            return
        previous = self._refuse_a_live_owner()
        self.require_replaceable()
        self._refuse_a_changed_file()
        # On a full disk, this makes room for the owner file.
        self._remove_temporaries()
        try:
            taken = self._claim.take()
        except OSError as error:
            raise self._write_error(error) from None
        if not taken:
            raise InputError(f"{self._shown} is in use by another job")
        self._is_taken = True
        # A displaced owner may have passed its last check, but cannot rename a file that is gone.
        self._remove_temporaries()
        self._refuse_a_changed_file()
        if previous and not previous.is_visible():
            message = "taking over %s from %s, which stops if it still runs"
            _log.warning(message, self._shown, previous)

    @contextmanager
    def replacing(self) -> Iterator[atomic_file.AtomicFile]:
        """Yield the next version of the file, to write to. A displaced job gets `RunError`."""
        try:
            with atomic_file.replacing(self.path, self._temporary, self._require_claim) as file:
                yield file
        except OSError as error:
            # If a successor removed the temporary file, that is the cause to report.
            self._require_claim()
            raise self._write_error(error) from None
        self._version = _file_version(self.path)

    def release(self) -> None:
        """Give up the claim, if this job has it."""
        self._claim.release()

    def _check(self, may_exist: bool) -> None:
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"`output` {self._shown} is not a regular file")
        if not self.path.parent.is_dir():
            raise InputError(f"`output` {self._shown}: there is no folder {self.path.parent}")
        owner = self._refuse_a_live_owner()
        if self.path.exists() and not may_exist:
            raise InputError(
                f"{self._shown} exists: `resume` continues it, `overwrite` replaces it"
            )
        if owner and owner.is_visible():
            # The owner is certainly dead, so its leftovers go even if this job has nothing to do.
            self._remove_temporaries()
            self._claim.path.unlink(missing_ok=True)
        # Only an attempt tells reliably whether the folder can be written to, and renamed in.
        try_renaming(self.path.parent)

    def _refuse_a_live_owner(self) -> Owner | None:
        """Return the owner, if there is one and it is not known to be alive."""
        deadline = monotonic() + _OWNER_GRACE
        while True:
            owner = self._claim.owner()
            if owner is None or not owner.is_alive():
                return owner
            if monotonic() > deadline:
                raise InputError(f"{self._shown} is in use by another job: {owner}")
            sleep(_POLL_SECONDS)

    def _refuse_a_changed_file(self) -> None:
        if _file_version(self.path) != self._version:
            raise InputError(f"{self._shown} is in use: another job wrote it while this one began")

    def _require_claim(self) -> None:
        """Raise `RunError` if another job has taken the file over."""
        owner = self._claim.owner()
        if owner == self._claim.me:
            return
        # Either the owner file was tidied away, or a successor came, wrote the result, and went.
        if owner is None and _file_version(self.path) in (self._version, None):
            return
        other = f"another job ({owner})" if owner else "another job"
        raise RunError(f"{other} has taken over {self._shown}, so this one stops")

    def _remove_temporaries(self) -> None:
        """Remove every job's temporary file for this result."""
        any_token = "[0-9a-f]" * TOKEN_DIGITS
        for temporary in glob.glob(f"{glob.escape(self._stem)}.{any_token}.tmp"):
            with suppress(OSError):
                os.unlink(temporary)

    def _write_error(self, error: OSError) -> RunError:
        message = f"cannot write {self._shown}: {_reason(error)}"
        if os.path.isfile(self.path):
            message += "; the file there is unchanged"
        return RunError(message)


def _hidden_stem(path: Path) -> str:
    """Return how the paths of the owner file and the temporary files of `path` begin."""
    name = path.name
    encoded = os.fsencode(name)
    if len(encoded) > _LONGEST_NAME:
        name = hashlib.sha256(encoded).hexdigest()
    return str(path.parent / f".{name}")


def _reason(error: OSError) -> str:
    """Return the system's few words for `error`, in place of HDF5's many."""
    return os.strerror(error.errno) if error.errno else str(error)


def _file_version(path: Path) -> tuple[int, int, int] | None:
    """Return what changes whenever the file is replaced, or None if there is no file."""
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns
