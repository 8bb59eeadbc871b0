"""What the headings of an edge list say about its columns."""

import re
from itertools import permutations

Columns = tuple[int, int]
"""The columns of an edge's two ends."""

# The headings of the two ends, such as "from_node" and "Target ID".
_SUFFIX = r"[ _.]?(?:node)?[ _.]?(?:id|name)?"
_SOURCE = re.compile(rf"(?:source|src|from|start|origin){_SUFFIX}", re.IGNORECASE)
_TARGET = re.compile(rf"(?:target|dst|dest|destination|to|end){_SUFFIX}", re.IGNORECASE)
# Headings that count only in the first two columns, such as "u v" and "node1 node2".
_PLAIN = re.compile(r"u v|i j|(node|agent|id|vertex)[ _]?(1 \1[ _]?2|a \1[ _]?b)")

# Two headings are a pair if they differ only in such words, as "site_a" and "site_b" do.
_OPPOSITES = {
    tuple(pair.split("/"))
    for pair in (
        *("0/1", "1/2", "a/b", "a/z", "i/j", "u/v", "x/y", "row/col", "row/column", "from/to"),
        *("source/target", "src/dst", "start/end", "left/right", "head/tail", "first/second"),
        *("parent/child", "sender/receiver", "local/remote", "ego/alter", "von/nach"),
    )
}
_SENDING = {"source", "src", "from", "start", "origin", "sender", "send", "tx", "von"}
_RECEIVING = {"target", "dst", "dest", "destination", "to", "receiver", "recv", "rx", "nach"}
# What pandas, R and people call a column that numbers the rows.
_ROW_NUMBERS = re.compile(
    r"|unnamed: \d+|index|level_0|row[ _.]?(?:names?|number|id)"
    r"|(?:edge|link|arc|line)[ _.]?(?:id|no\.?|nr\.?|num|number|name|index|#)?",
    re.IGNORECASE,
)
_ATTRIBUTE = re.compile(
    r"w|km|ms|[kmg]bps|weights?|cost|dist|distance|length|capacity|bandwidth|latency|delay"
    r"|value|count|freq|strength|type"
)


def named_ends(headings: list[str]) -> Columns | None:
    """Return the columns that are called the source and the target, in one of the usual ways."""
    sources = [column for column, heading in enumerate(headings) if _SOURCE.fullmatch(heading)]
    targets = [column for column, heading in enumerate(headings) if _TARGET.fullmatch(heading)]
    if sources and targets:
        return sources[0], targets[0]
    if _PLAIN.fullmatch(" ".join(headings[:2]).lower()):
        return 0, 1
    return None


def paired_ends(headings: list[str]) -> Columns | None:
    """Return the first two columns whose headings are a pair, such as "a_end" and "b_end"."""
    words = [_words(heading) for heading in headings[:12]]
    for left, right in permutations(range(len(words)), 2):
        if len(words[left]) != len(words[right]):
            continue
        differences = [(a, b) for a, b in zip(words[left], words[right], strict=True) if a != b]
        if len(differences) == 1 and differences[0] in _OPPOSITES:
            return left, right
    return None


def sender_first(headings: list[str], columns: Columns) -> Columns | None:
    """Return the `columns` of a one-way link in its direction, or None if no heading gives that."""
    left, right = sorted(columns)
    for first, second in (left, right), (right, left):
        if first < len(headings) and _SENDING.intersection(_words(headings[first])):
            return first, second
    return None


def names_receivers(corner: str) -> bool:
    """Whether the `corner` of a matrix calls its rows the receivers, as "to/from" does."""
    return bool(_RECEIVING.intersection(re.findall("[a-z]+", corner.lower())[:1]))


def is_row_numbers(heading: str) -> bool:
    """Whether `heading` is that of an index, or of the edges' own numbers."""
    return bool(_ROW_NUMBERS.fullmatch(heading))


def is_attribute(heading: str) -> bool:
    """Whether `heading` is that of a weight or the like."""
    return any(_ATTRIBUTE.fullmatch(word) for word in _words(heading))


def _words(heading: str) -> list[str]:
    """Split "siteA", "site_a" and "Site 1" into their two words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return re.findall(r"\d+|[^\W\d_]+", spaced.casefold())
