"""Scoring predictions against labels, which a file may spell otherwise than the training data."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Floats, Ints
from mpiopt.data import cells
from mpiopt.data.levels import label_text, listed, loose_spelling, match_levels
from mpiopt.data.limits import MAX_CLASSES
from mpiopt.errors import InputError
from mpiopt.problems.glm.losses import half_deviance, outside_domain

_log = logging.getLogger("mpiopt")

_TRUTH = {
    **dict.fromkeys(["1", "yes", "y", "true", "t", "positive", "pos"], True),
    **dict.fromkeys(["0", "-1", "no", "n", "false", "f", "negative", "neg"], False),
}
_REMEDY = "choose another column with `label`, or pass `no_scores`"


def same_levels(texts: Iterable[str], levels: Sequence[str]) -> dict[str, str]:
    """Map each of `texts` that is none of `levels` to the one that it plainly stands for, if any.

    Beyond `match_levels`, equal numbers match, and so do two ways to say yes and no.
    """
    others = set(texts).difference(levels)
    if not others:
        return {}
    found = match_levels(others, levels)
    for meaning in _as_number, _as_truth:
        meanings = [meaning(level) for level in levels]
        if meaning is _as_truth and set(meanings) != {False, True}:
            continue
        for text in others.difference(found):
            value = meaning(text)
            if value is not None and meanings.count(value) == 1:
                found[text] = levels[meanings.index(value)]
    return found


def _as_number(text: str) -> float | None:
    return cells.number(text, "point")


def _as_truth(text: str) -> bool | None:
    return _TRUTH.get(loose_spelling(text).lower().strip("+."))


def some_of(texts: Iterable[str]) -> str:
    """Return the first few of `texts` in quotes, for a message."""
    return listed([cells.shown(text) for text in sorted(texts)])


class ValueScorer:
    """The scores of a regression. One with the log link has a variance `power`, and a deviance."""

    def __init__(self, power: float | None = None) -> None:
        self._power = power
        self._deviance = 0.0
        self._labels: list[Floats] = [np.empty(0)]
        self._squared = 0.0
        self._absolute = 0.0

    def add(self, place: str, expected: Floats, labels: NDArray[Any]) -> None:
        """Count rows with the `expected` labels (n, 1). Messages give `place` for the labels."""
        if not len(labels):
            return
        if labels.dtype == object:
            raise InputError(
                f"{place} has text labels, such as {cells.shown(labels[0])}, and the model "
                f"predicts numbers; {_REMEDY}"
            )
        errors = expected[:, 0] - labels
        self._labels.append(labels)
        self._squared += float(errors @ errors)
        self._absolute += float(np.abs(errors).sum())
        if self._power is None:
            return
        if (is_outside := outside_domain(labels, self._power)).any():
            message = "%s: the model's loss cannot take the label %g, so there is no deviance"
            _log.warning(message, place, labels[is_outside][0])
            self._power = None
            return
        halves, _, _ = half_deviance(self._power)(np.log(expected[:, 0]), labels)
        self._deviance += 2 * float(halves.sum())

    @np.errstate(over="ignore")
    def scores(self) -> dict[str, float]:
        """Return the number of rows that were scored, and their scores."""
        labels = np.concatenate(self._labels)
        count = len(labels)
        if not count:
            return {"scored": 0}
        mean_square = self._squared / count
        scores = {"scored": count, "rmse": mean_square**0.5, "mae": self._absolute / count}
        if variance := float(labels.var()):
            scores["r2"] = 1 - mean_square / variance
        if self._power is not None:
            scores["mean_deviance"] = self._deviance / count
        return scores


@dataclass
class _Tally:
    """The rows of one label, first seen at `place`.

    For each class: how often it was predicted, and the sum of its log-probabilities.
    """

    place: str
    predicted: Ints
    log_probabilities: Floats


class ClassScorer:
    """The scores of a classifier. Which class a label means is settled once all are known."""

    def __init__(self, classes: Sequence[Any]) -> None:
        self._classes = [label_text(label) for label in classes]
        self._tallies: dict[str, _Tally] = {}

    def add(self, place: str, log_probabilities: Floats, labels: NDArray[Any]) -> None:
        """Count rows with these `log_probabilities` (n, classes)."""
        count = len(self._classes)
        distinct, codes = np.unique(labels, return_inverse=True)
        # Adding zero turns a negative zero into a positive one.
        texts = [each if isinstance(each, str) else label_text(each + 0) for each in distinct]
        if len(self._tallies.keys() | texts) > 2 * MAX_CLASSES:
            raise self._mismatch(place, texts)
        predicted = np.zeros((len(texts), count), int)
        np.add.at(predicted, (codes, log_probabilities.argmax(axis=1)), 1)
        sums = np.zeros((len(texts), count))
        np.add.at(sums, codes, log_probabilities)
        for code, text in enumerate(texts):
            empty = _Tally(place, np.zeros(count, int), np.zeros(count))
            tally = self._tallies.setdefault(text, empty)
            tally.predicted += predicted[code]
            tally.log_probabilities += sums[code]

    def scores(self) -> dict[str, float]:
        """Return the number of rows that were scored, and their scores.

        A class that is new to the model counts as wrong, and is left out of the log loss.
        """
        meant = self._meanings()
        if not meant:
            return {"scored": 0}
        codes = {name: code for code, name in enumerate(self._classes)}
        right = 0
        loss = 0.0
        for text, name in meant.items():
            right += int(self._tallies[text].predicted[codes[name]])
            loss -= float(self._tallies[text].log_probabilities[codes[name]])
        count = self._rows(self._tallies)
        return {"scored": count, "accuracy": right / count, "log_loss": loss / self._rows(meant)}

    def _meanings(self) -> dict[str, str]:
        """Map the labels to their classes, or refuse labels that would give a false score."""
        labels = list(self._tallies)
        meant = {text: text for text in labels if text in self._classes}
        if len(meant) == len(labels):
            return meant
        meant |= same_levels(labels, self._classes)
        # Beside 0 and 1, a label of -1 is something else, such as the mark of an unlabelled row.
        spellings = Counter((self._tallies[text].place, name) for text, name in meant.items())
        for text, name in list(meant.items()):
            is_shared = spellings[self._tallies[text].place, name] > 1
            if _is_other_number(text, name) and (is_shared or len(labels) == 1):
                del meant[text]
        unknown = [text for text in labels if text not in meant]
        if not unknown:
            return meant
        place = self._tallies[unknown[0]].place
        if len(labels) == 1:
            message = "%s: every label is %s, which is no class of the model, so no row is scored"
            _log.warning(message, place, cells.shown(labels[0]))
        elif self._are_new_classes(meant):
            message = "%s: label %s is no class of the model, and counts as wrong"
            _log.warning(message, place, cells.shown(unknown[0]))
        else:
            raise self._mismatch(place, labels)
        return meant

    def _are_new_classes(self, meant: dict[str, str]) -> bool:
        """Return whether the labels that mean no class are further classes, and not other codes."""
        if len(set(meant.values())) == len(self._classes):
            return True
        if len(self._classes) == 2 or 2 * self._rows(meant) <= self._rows(self._tallies):
            return False
        # Classes that count from 0 in one file and from 1 in the other have most labels in common.
        numbers = [_as_number(text) for text in self._tallies]
        known = set(map(_as_number, self._classes))
        return not any(
            all(number is not None and number + step in known for number in numbers)
            for step in (-1, 1)
        )

    def _rows(self, labels: Iterable[str]) -> int:
        return sum(int(self._tallies[text].predicted.sum()) for text in labels)

    def _mismatch(self, place: str, labels: Iterable[str]) -> InputError:
        return InputError(
            f"{place}: the labels are {some_of(labels)}, but the model's classes are "
            f"{some_of(self._classes)}; spell them alike, {_REMEDY}"
        )


def _is_other_number(text: str, level: str) -> bool:
    """Return whether `text` is a number that stands for `level` only as a way to say yes or no."""
    number = _as_number(text)
    return number is not None and number != _as_number(level)
