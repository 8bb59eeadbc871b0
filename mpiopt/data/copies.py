"""Finding a file whose rows are in the data set twice, as when a folder holds a stray copy."""

import math
from collections.abc import Mapping

import numpy as np

from mpiopt.data.fingerprint import Fingerprint
from mpiopt.data.profiles import FileProfile

# Sums of whole numbers agree by design or by chance, so it takes this many other columns.
_TELLING_COLUMNS = 2
_ROUNDING = 1e-11
# Equal rows are reported if there are this many, and if chance would hardly give such a pair.
_TELLING_ROWS = 32
_CHANCE = 1e-3


def repeated_files(profiles: Mapping[str, FileProfile], kind: str = "files") -> list[str]:
    """Return a warning if a file seems to copy another, or to join all the others."""
    return _with_equal_rows(profiles, kind) or _with_equal_sums(profiles, kind)


def _with_equal_rows(profiles: Mapping[str, FileProfile], kind: str) -> list[str]:
    """Find an exact copy, in any order and with columns of any kind."""
    pairs = math.comb(len(profiles), 2)
    telling = {
        path: each.fingerprint
        for path, each in profiles.items()
        if each.rows >= _TELLING_ROWS and pairs * _chance_of_a_twin(each) < _CHANCE
    }
    first_with: dict[Fingerprint, str] = {}
    for path, fingerprint in telling.items():
        other = first_with.setdefault(fingerprint, path)
        if other != path:
            return [_warning(path, other)]

    largest = max(profiles, key=lambda path: profiles[path].rows)
    others = [each.fingerprint for path, each in profiles.items() if path != largest]
    if telling.get(largest) == sum(others, Fingerprint()):
        return [_warning(largest, f"all the other {kind} together")]
    return []


def _chance_of_a_twin(profile: FileProfile) -> float:
    """Estimate the probability that another sample of this size has each row as often.

    Two counts with the mean m agree with a probability of about 1/√(4πm). A design may fix half of
    the counts of the distinct rows.
    """
    distinct = max(profile.fingerprint.marks.bit_count(), 1)
    return float((4 * math.pi * profile.rows / distinct) ** (-distinct / 4))


@np.errstate(all="ignore")
def _with_equal_sums(profiles: Mapping[str, FileProfile], kind: str) -> list[str]:
    """Find a copy of a table whose last digits may have been rounded."""
    tables = {path: each for path, each in profiles.items() if each.sums.size}
    if len(tables) < 2:
        return []
    first_with: dict[tuple[object, ...], str] = {}
    for path, each in tables.items():
        # A mean or a sum of zero is what every site gets by centring its columns.
        is_telling = (each.sums % 1 != 0) & (abs(each.sums) > 1e-3)
        if np.count_nonzero(is_telling) < _TELLING_COLUMNS or each.rows < 2:
            continue
        labels = frozenset((each.labels or {}).items())
        key = (each.rows, labels, *(f"{total:.9e}" for total in each.sums))
        other = first_with.setdefault(key, path)
        if other != path:
            return [_warning(path, other)]

    largest = max(tables, key=lambda path: tables[path].rows)
    whole = tables.pop(largest)
    has_their_rows = len(tables) > 1 and whole.rows == sum(each.rows for each in tables.values())
    if has_their_rows and largest in first_with.values():
        sums = np.sum([each.sums for each in tables.values()], axis=0)
        if np.allclose(whole.sums, sums, rtol=_ROUNDING, atol=0):
            return [_warning(largest, f"all the other {kind} together")]
    return []


def _warning(path: str, other: str) -> str:
    return (
        f"{path} has the same number of rows and the same sums as {other}, so those rows seem to "
        "count twice; leave the copy out of `data`"
    )
