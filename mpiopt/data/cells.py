"""What one cell of text means: a number in some spelling, a missing value, or a word."""

import math
import re
import unicodedata
from functools import lru_cache

# "None" is missing among numbers, but it is an ordinary category.
MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", "\\n"})
_MISSING_NUMBERS = MISSING_WORDS | {"none", "-nan", "+nan", "-", "."}


def _spelling(mark: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal `mark`, and perhaps grouped thousands."""
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_SPELLINGS = {"point": _spelling(".", ","), "comma": _spelling(",", ".")}
_TO_PYTHON = {
    "point": str.maketrans("", "", ", '’"),
    "comma": str.maketrans(",", ".", ". '’"),
}
# Decoding with surrogateescape turns a byte b that is not UTF-8 into the code point 0xDC00 + b.
# Latin-1 keeps the five bytes that cp1252 lacks, so that different cells stay different.
_CP1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
_PLAIN = re.compile(rb"[!-~]*")
# A terminal's colour codes, and characters of no width.
_CONTROLS = re.compile(r"\x1b\[[0-9;]*m|[\0\ufeff\u200b]")
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)
_QUANTITY = re.compile(r"[+-]?[$€£¥] ?[+-]?[\d.,]+|[+-]?[\d.,]+ ?[%$€£¥]|[+-]?\d*[.,]\d+ ?[^\d]+")


def decode(raw: bytes) -> str:
    """Return a cell's text, trimmed and in one Unicode form. What is not UTF-8 is cp1252."""
    if _PLAIN.fullmatch(raw):
        return raw.decode()
    return unicodedata.normalize("NFC", _CONTROLS.sub("", as_unicode(raw))).strip()


def as_unicode(raw: bytes) -> str:
    """Return `raw` decoded as UTF-8, and as cp1252 where it is not that."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode(errors="surrogateescape").translate(_CP1252)


def decode_all(raws: list[str]) -> list[str]:
    """Return the `decode` of many cells, whose bytes were taken as Latin-1."""
    joined = "".join(raws)
    if joined.isascii() and joined.isprintable():
        return [raw.strip() for raw in raws]
    return [decode(raw.encode("latin-1")) for raw in raws]


def number(text: str, decimal: str) -> float | None:
    """Return the value of `text` with this decimal mark: NaN if missing, None if no number."""
    if not text.isascii():
        # NFKC would also make a digit of a superscript or a fraction.
        if any(unicodedata.category(character) == "No" for character in text):
            return None
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if _SPELLINGS[decimal].fullmatch(text):
        # Adding zero turns a negative zero into a positive one.
        return float(text.translate(_TO_PYTHON[decimal])) + 0.0
    if _INFINITY.fullmatch(text):
        return -math.inf if text.startswith("-") else math.inf
    return math.nan if text.lower() in _MISSING_NUMBERS else None


# Finding the header, the decimal mark and the columns' kinds all ask about the same cells.
@lru_cache(maxsize=1 << 14)
def kind(text: str) -> str:
    """Return whether `text` is a "number" in either spelling, "missing", or a "word"."""
    if _SPELLINGS["point"].fullmatch(text) or _SPELLINGS["comma"].fullmatch(text):
        return "number"
    value = number(text, "point")
    if value is None:
        return "word" if number(text, "comma") is None else "number"
    return "missing" if math.isnan(value) else "number"


def is_quantity(text: str) -> bool:
    """Return whether `text` is a number with a unit, a currency or a per cent sign."""
    return _QUANTITY.fullmatch(text) is not None


def key(name: str) -> str:
    """Return a column's name without the letter case, spacing and quotes in which files differ."""
    # A model may have been saved with the single quotes of its header.
    if len(name) > 2 and name[0] == name[-1] == "'":
        name = name[1:-1]
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def shown(text: str) -> str:
    """Return `text` in quotes for a message, cut short if it is long."""
    if len(text) > 40:
        text = text[:37] + "..."
    return repr(text)
