"""The options that say how a data file is read."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

from mpiopt.data.limits import MAX_UNKNOWNS
from mpiopt.errors import InputError, unknown_name

FORMATS = ("libsvm", "table")
MISSING = ("refuse", "drop", "mean")
DECIMALS = ("point", "comma")
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " "}
# Large enough to hide the cost of each call, and small enough for the processor's cache.
BLOCK_BYTES = 1 << 20


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a data file. None leaves a choice to what the file shows.

    Each field is the command-line option of its name, except `block_bytes`, which is how much of
    the file is parsed at a time, and `max_features`, which is how many the memory can fit.
    """

    label: str | None = None
    features: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    sample_weight: str | None = None
    offset: str | None = None
    site: str | None = None
    missing: str = "refuse"
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: str | None = None
    index_base: int | None = None
    block_bytes: int = BLOCK_BYTES
    max_features: int = MAX_UNKNOWNS

    def __post_init__(self) -> None:
        check_choice("`missing`", self.missing, MISSING)
        check_choice("`format`", self.format, FORMATS)
        check_choice("`decimal`", self.decimal, DECIMALS)
        check_choice("`delimiter`", self.delimiter, list(DELIMITERS))
        if self.index_base not in (None, 0, 1):
            raise InputError(f"`index_base` must be 0 or 1, not {self.index_base}")
        if self.header not in (None, "yes", "no") and not _is_line_number(self.header):
            raise InputError(f"`header` must be yes, no or a line number, not {self.header!r}")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise InputError(f"`encoding`: unknown encoding {self.encoding!r}") from None


def check_choice(option: str, value: str | None, valid: Sequence[str]) -> None:
    """Refuse a value that is set and is none of `valid`. Messages show `option` as it is."""
    if value is not None and value not in valid:
        raise unknown_name(option, value, valid)


def _is_line_number(text: str | None) -> bool:
    return text is not None and text.isdecimal() and len(text) < 10 and int(text) > 0
