"""The option `links`, and which links are up in which round. Nothing here communicates."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mpiopt.arrays import Bools, Ints, generator
from mpiopt.errors import InputError, unknown_name

_FORMS = {"none": "none", "drop": "drop:P", "outage": "outage:P:L", "churn": "churn:P:L"}

# Rounds are drawn in blocks of this many. Changing it would change every seed's faults.
_BLOCK = 256
_CACHED_BYTES = 64 << 20
_FEWEST_BLOCKS = 4
_MOST_BLOCKS = 128


@dataclass(frozen=True)
class FaultModel:
    """A `kind` of fault, which holds a `share` of the time, for a mean `spell` of rounds.

    A drop has no spell, since each round is drawn by itself.
    """

    kind: str
    share: float
    spell: float | None = None

    def __str__(self) -> str:
        numbers = [number for number in (self.share, self.spell) if number is not None]
        return ":".join([self.kind, *(f"{number:.15g}" for number in numbers)])


def parse_links(text: object) -> FaultModel | None:
    """Read ``drop:P``, ``outage:P:L`` or ``churn:P:L``. None stands for links that never fail."""
    if not isinstance(text, str):
        raise InputError(f'`links` must be a text such as "drop:0.2", not {text!r}')
    kind, *fields = (field.strip() for field in text.split(":"))
    if kind not in _FORMS:
        raise unknown_name("`links`", kind, _FORMS)

    def refusal(problem: str) -> InputError:
        return InputError(f'`links="{text}"`: {problem}')

    if len(fields) != _FORMS[kind].count(":"):
        raise refusal(f"write {_FORMS[kind]}; a run takes one of {', '.join(_FORMS.values())}")
    if kind == "none":
        return None
    share = _number(fields[0])
    if not 0 <= share <= 1:
        raise refusal(f"P is a share from 0 to 1, such as 0.2, and not {fields[0]!r}")
    if kind == "drop":
        return FaultModel(kind, share) if share else None

    spell = _number(fields[1])
    if not spell >= 1:
        raise refusal(f"L is a number of rounds from 1, or inf, and not {fields[1]!r}")
    # The spells in between last L (1 − P) / P rounds, and cannot be shorter than one.
    if share < 1 and spell < (shortest := share / (1 - share)) * (1 - 1e-12):
        raise refusal(f"to be down {share:g} of the time takes spells of {shortest:.4g} or more")
    return FaultModel(kind, share, spell) if share else None


def _number(text: str) -> float:
    """What is no number gives NaN, which is in no range."""
    try:
        return float(text)
    except ValueError:
        return math.nan


class LinkStates:
    """Whether each of the `links` (E, 2) is up, as a function of the `seed` and the round.

    A drop strikes one direction of a link, an outage both, and churn all links of an agent. Spells
    follow a two-state Markov chain that starts from its stationary distribution. So they are
    geometric, and a fault may already hold in round 0.
    """

    def __init__(self, model: FaultModel, links: Ints, agents: int, seed: int) -> None:
        self._model = model
        self._seed = seed
        # A link is down if any of the parts in its column has failed.
        if model.kind == "churn":
            self._parts = links.T
        elif model.kind == "outage":
            pairs = np.sort(links, axis=1) @ [agents, 1]
            self._parts = np.unique(pairs, return_inverse=True)[1][None]
        else:
            self._parts = np.arange(len(links))[None]
        self._count = int(self._parts.max(initial=-1)) + 1
        # The parts that are down as each block begins, from which any block can be drawn again.
        self._before = [generator(seed, "first faults").random(self._count) < model.share]
        blocks = _CACHED_BYTES // (_BLOCK * max(len(links), 1))
        self._block = lru_cache(min(max(blocks, _FEWEST_BLOCKS), _MOST_BLOCKS))(self._draw)

    def at(self, time: int) -> Bools:
        """Return which links are up in round `time`, of shape (E,)."""
        return self._block(time // _BLOCK)[time % _BLOCK]

    def is_up(self, link: int, time: int) -> bool:
        """Return whether one link is up in round `time`."""
        return bool(self._block(time // _BLOCK)[time % _BLOCK, link])

    def _draw(self, block: int) -> Bools:
        """Return which links are up in each round of a `block`, of shape (rounds, E)."""
        if self._model.spell is None:
            # A drop does not depend on the round before it.
            return ~self._failures(block, self._before[0])
        while len(self._before) <= block:
            self._before.append(self._failures(len(self._before) - 1, self._before[-1])[-1].copy())
        failures = self._failures(block, self._before[block])
        if len(self._before) == block + 1:
            self._before.append(failures[-1].copy())
        return np.logical_not(failures[:, self._parts].any(axis=1))

    def _failures(self, block: int, is_down: Bools) -> Bools:
        """Continue the parts' chains from `is_down` through a `block`, giving (rounds, parts)."""
        share, spell = self._model.share, self._model.spell
        stream = generator(self._seed, "faults", iteration=block)
        draws = stream.random((_BLOCK, self._count))
        if spell is None or share == 1:
            return draws < share
        stays_down = draws >= 1 / spell
        failures = draws < share / (1 - share) / spell
        for row, stays in zip(failures, stays_down, strict=True):
            np.copyto(row, stays, where=is_down)
            is_down = row
        return failures
