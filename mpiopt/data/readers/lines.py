"""A block of text lines, from which a rank picks its own without looking at the others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiopt.arrays import Bools, Bytes, Ints

NEWLINE = ord("\n")


def as_bytes(text: bytes | bytearray) -> Bytes:
    """View `text` as an array."""
    return np.frombuffer(text, np.uint8)


def byte_set(members: bytes) -> Bools:
    """A table of which of the 256 bytes are among `members`."""
    table = np.zeros(256, bool)
    table[as_bytes(members)] = True
    return table


def replaced(text: bytes, changes: dict[int, int]) -> bytearray:
    """`text` with some bytes changed into others. Several times as fast as `bytes.translate`."""
    result = bytearray(text)
    before = as_bytes(text)
    after = as_bytes(result)
    for old, new in changes.items():
        if old in text:
            after ^= (before == old).view(np.uint8) * np.uint8(old ^ new)
    return result


def from_line(blocks: Iterator[bytes], first: int) -> Iterator[bytes]:
    """The text of `blocks` from line `first` on, counted from 1."""
    skip = first - 1
    for block in blocks:
        if skip:
            *skipped, block = block.split(b"\n", skip)
            skip -= len(skipped)
        yield block


@dataclass(frozen=True, eq=False)
class Lines:
    """Some lines of `text`: line i is ``text[starts[i]:ends[i]]``, line feed included.

    `numbers` holds each line's number in the file, from 1.
    """

    text: bytes
    starts: Ints
    ends: Ints
    numbers: Ints

    @classmethod
    def of(cls, text: bytes, first_number: int) -> Self:
        """All lines of `text`, which ends in a line feed."""
        bounds = np.concatenate([[0], np.flatnonzero(as_bytes(text) == NEWLINE) + 1])
        return cls(text, bounds[:-1], bounds[1:], first_number + np.arange(len(bounds) - 1))

    @classmethod
    def numbered(cls, lines: Sequence[bytes], numbers: Sequence[int] | Ints) -> Self:
        """These `lines`, each of which ends in a line feed, with their `numbers`."""
        bounds = np.cumsum([0, *map(len, lines)])
        return cls(b"".join(lines), bounds[:-1], bounds[1:], np.asarray(numbers, np.int64))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: Ints | Bools | slice) -> Self:
        return type(self)(self.text, self.starts[chosen], self.ends[chosen], self.numbers[chosen])

    def line(self, index: int) -> bytes:
        """One line."""
        return self.text[self.starts[index] : self.ends[index]]

    def each(self) -> list[bytes]:
        """The lines, one by one."""
        spans = zip(self.starts.tolist(), self.ends.tolist(), strict=True)
        return [self.text[start:end] for start, end in spans]

    def place(self, index: int) -> str:
        """Return what messages call one of the lines."""
        return f"line {self.numbers[index]}"

    def joined(self) -> bytes:
        """The lines as one text."""
        if len(self) and np.array_equal(self.starts[1:], self.ends[:-1]):
            return self.text[self.starts[0] : self.ends[-1]]
        return b"".join(self.each())

    def without(self, first_bytes: bytes, unwanted: Callable[[bytes], object]) -> Self:
        """Leave out the `unwanted` lines, which all begin with one of `first_bytes`."""
        dropped = byte_set(first_bytes)[as_bytes(self.text)[self.starts]]
        if not dropped.any():
            return self
        dropped[dropped] = [bool(unwanted(line)) for line in self[dropped].each()]
        return self[~dropped]
