"""Finding a file whose rows are in the data set twice, as when a folder holds a stray copy."""

from collections.abc import Mapping

import numpy as np

from mpiopt.data.profiles import FileProfile

# Sums of whole numbers agree by design or by chance, so it takes this many other columns.
_TELLING_COLUMNS = 2
_ROUNDING = 1e-11


@np.errstate(all="ignore")
def repeated_files(profiles: Mapping[str, FileProfile], kind: str = "files") -> list[str]:
    """Return a warning if a table seems to copy another, or to join all the others."""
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
