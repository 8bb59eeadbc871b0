"""Examining a point of an F that has an L1 penalty or bounds.

An entry that is held firmly at a kink stays there, whatever small move the others make. With those
entries fixed, F is smooth in the rest, its *face*, and the usual examination applies to that.
An entry at a kink that is not held firmly belongs to the face too, with the slope of the side to
which it might leave. That can only overstate how far F may fall.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpiopt.arrays import Floats, Ints
from mpiopt.network.mixing.codecs import Plain
from mpiopt.problems.evaluation import AgentObjective, ObjectiveBlock
from mpiopt.problems.nonsmooth import Nonsmooth
from mpiopt.problems.precision import DOUBLE, working_precision
from mpiopt.solver.confirmation.examination import Examiner, Finding, Occasion
from mpiopt.solver.confirmation.model import Point
from mpiopt.solver.confirmation.probe import Function, Probe
from mpiopt.solver.result import Reason
from mpiopt.solver.sweeps import Sweeps
from mpiopt.triangles import triangle_of

# The step that remains changes a slope by up to this multiple of the least subgradient's norm, if
# the condition number is a million. Beyond that, the norm has to be smaller in order to pass.
_SLOPE_GAIN = 1e3
_ROUNDINGS = 64.0
_JITTER = 1e-5  # The points that sample the rounding of F may stray by this share beyond a bound.
_NO_GAIN = 0.1  # As a share of the allowed gap.
# Rounding may hide these shares of a model's F and of its fall. A smooth fit never loses so much,
# since its columns can be orthogonalised.
_BLUR_OF_VALUE = 1e-6
_BLUR_OF_FALL = 1e-14


class Measured(NamedTuple):
    """The iterate and D, which all ranks know, and the `point`, which only the root's does."""

    x: Floats
    diagonal: Floats
    point: Point | None


def examine_face(
    examiner: Examiner,
    sweeps: Sweeps,
    objectives: ObjectiveBlock,
    nonsmooth: Nonsmooth,
    measured: Measured,
    occasion: Occasion,
    rng: np.random.Generator,
    must_stop: Callable[[], bool],
) -> Finding | None:
    """Examine x on its face, and give every rank the finding, or None if abandoned. Collective."""
    x, diagonal, point = measured
    sides = np.empty((0, len(x)))
    if point is not None:
        sides = sides_of(point, nonsmooth, examiner.allowed_gap(point), occasion.has_stalled)[None]
    face = Face.of(x, sweeps.down(sides, Plain(len(x), np.int8)), nonsmooth)
    if not len(face.entries):
        # F rises in every direction, and at once.
        return Finding(Reason.TOLERANCE, 0.0, 0.0) if occasion.passes else Finding()

    def task(function: Function) -> Floats:
        assert point is not None
        on_face = examiner.restricted(face.entries, len(x))
        cone = face.cone(point)
        if cone.any():
            on_face = replace(on_face, cone=cone)
        if face.slopes.all():
            # Under an L1 penalty nothing runs away, and a flat stretch ends where an entry is zero.
            on_face = replace(on_face, has_minimiser=True)
        finding = on_face.examine(function, face.restricted(point), occasion, rng)
        blur = _BLUR_OF_VALUE * abs(point.value) + _BLUR_OF_FALL * point.decrease
        if examiner.is_double and finding.is_minimiser and finding.gap > finding.allowed + blur:
            finding = replace(finding, reason=Reason.ROUNDING)
        return finding.as_row()

    value = math.nan if point is None else point.value
    row = FaceProbe(sweeps, objectives, face, value, diagonal, must_stop).run(task)
    if row is None:
        return None
    finding = Finding.from_row(row)
    return replace(finding, move=face.embedded(finding.move)) if len(finding.move) else finding


def sides_of(point: Point, nonsmooth: Nonsmooth, allowed: float, has_stalled: bool) -> Floats:
    """Return the side of zero, ±1, on which each entry of the face lies, and 0 for the others.

    A step that gains no more than the `allowed` gap changes no slope by more than √(2 D gap).
    """
    assert point.smooth_gradient is not None
    left, right = nonsmooth.subdifferential(point.x, point.smooth_gradient)
    units = point.units(point.diagonal)
    most_change = math.sqrt(2 * allowed)
    change = min(most_change, _SLOPE_GAIN * float(np.linalg.norm(point.gradient * units)))
    if has_stalled:
        # What is left of the slopes is rounding, and no step remains.
        change = 0.0
    change += _ROUNDINGS * DOUBLE * math.sqrt(point.level)
    is_held = np.minimum(right, -left) * units > change
    # An entry with next to no room can gain nothing, and would block every probe of the others.
    gains = (abs(point.gradient) + most_change / units) * (nonsmooth.upper - nonsmooth.lower)
    is_held |= gains < _NO_GAIN * allowed
    return np.where(is_held, 0.0, np.where(point.x == 0, _headings(left, right), np.sign(point.x)))


def _headings(left: Floats, right: Floats) -> Floats:
    """Return the side, ±1, on which F rises less, given its `left` and `right` derivatives."""
    return np.where(right <= -left, 1.0, -1.0)


@dataclass(frozen=True, eq=False)
class Face:
    """The points that differ from x (d,) only in `entries`, where h has the `slopes`."""

    x: Floats
    entries: Ints
    slopes: Floats
    nonsmooth: Nonsmooth

    @classmethod
    def of(cls, x: Floats, sides: Floats, nonsmooth: Nonsmooth) -> "Face":
        """Return the face that `sides_of` has chosen."""
        entries = np.flatnonzero(sides)
        return cls(x, entries, (sides * nonsmooth.l1)[entries], nonsmooth)

    def embedded(self, part: Floats, rest: Floats | None = None) -> Floats:
        """Return the vector (d,) with this `part` on the face, and the `rest` or zero elsewhere."""
        whole = np.zeros_like(self.x) if rest is None else rest.copy()
        whole[self.entries] = part
        return whole

    def cone(self, point: Point) -> Floats:
        """Return the sign in which each entry of the face leaves its kink, or 0 if it is free."""
        assert point.smooth_gradient is not None
        left, right = self.nonsmooth.subdifferential(self.x, point.smooth_gradient)
        is_at_kink = self.nonsmooth.is_at_kink(self.x)
        return (is_at_kink * _headings(left, right))[self.entries]

    def restricted(self, point: Point) -> Point:
        """Return what the monitor has measured at x, on the face."""
        assert point.smooth_gradient is not None
        entries = self.entries
        return replace(
            point,
            x=point.x[entries],
            gradient=point.smooth_gradient[entries] + self.slopes,
            start=point.start[entries],
            diagonal=point.diagonal[entries],
            reach=point.reach[entries],
        )


class FaceObjective:
    """One agent's f_i + h on a `face`, with the members of an `Objective`.

    Its value is that at the nearest point within the bounds. Beyond a bound, its gradient is
    continued by reflection, which is exact for a quadratic. So f_i is never called out there.
    """

    def __init__(self, agent: AgentObjective, face: Face) -> None:
        self._agent = agent
        self._face = face

    def value_and_gradient(self, part: Floats) -> tuple[float, Floats]:
        face = self._face
        point = face.embedded(part, face.x)
        nearest = face.nonsmooth.project(point)
        value, gradient = self._agent.value_and_gradient(nearest)
        gradient = gradient[face.entries]
        if face.nonsmooth.is_outside(point):
            gradient = 2 * gradient - self._gradient_if_inside(nearest - (point - nearest))
        return value + float(face.nonsmooth.value(nearest)), gradient + face.slopes

    def packed_hessian(self, part: Floats) -> Floats:
        face = self._face
        whole = self._agent.hessian(face.embedded(part, face.x))
        block = triangle_of(len(face.x)).unpack(whole)[np.ix_(face.entries, face.entries)]
        return triangle_of(len(part)).pack(block)

    def hessian_vector(self, part: Floats, vector: Floats) -> Floats:
        face = self._face
        point = face.embedded(part, face.x)
        return self._agent.hessian_vector(point, face.embedded(vector))[face.entries]

    def _gradient_if_inside(self, point: Floats) -> Floats | float:
        if self._face.nonsmooth.is_outside(point):
            return math.nan
        return self._agent.value_and_gradient(point)[1][self._face.entries]


class FaceProbe(Probe):
    """A `Probe` of F on a `face`, where F is `value` at x and D is `diagonal` (d,)."""

    def __init__(
        self,
        sweeps: Sweeps,
        objectives: ObjectiveBlock,
        face: Face,
        value: float,
        diagonal: Floats,
        must_stop: Callable[[], bool],
    ) -> None:
        size = len(face.entries)
        agents = [
            AgentObjective(FaceObjective(agent, face), agent.agent, size)
            for agent in objectives.agents
        ]
        part = face.x[face.entries]
        super().__init__(sweeps, ObjectiveBlock(agents), part, diagonal[face.entries], must_stop)
        self._whole_objectives = objectives
        self._face = face
        self._value = value
        self._bounds = face.nonsmooth.restricted(face.entries)

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        values, gradients = super().evaluate(points)
        return self._walled(points, values), gradients

    def values(self, points: Floats) -> Floats:
        return self._walled(points, super().values(points))

    def _precisions(self) -> Floats:
        agents = self._whole_objectives.agents
        return np.array([working_precision(agent, self._face.x) for agent in agents])

    def _walled(self, points: Floats, values: Floats) -> Floats:
        """Let a value from beyond a bound count only if it is lower than that at x.

        A lower one is that of a true point. A level one would make the bound look like a plateau.
        """
        nearest = self._bounds.project(points)
        is_outside = (abs(points - nearest) > _JITTER * abs(nearest)).any(axis=1)
        is_lower = values < self._value - _ROUNDINGS * DOUBLE * abs(self._value)
        return np.where(is_outside & ~is_lower, np.nan, values)
