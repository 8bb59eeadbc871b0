"""Deciding what the iterate is: a minimiser, a saddle point, a plateau, or none of these."""

from dataclasses import dataclass, field, replace

import numpy as np

from mpiopt.arrays import Floats, Ints
from mpiopt.problems.precision import DOUBLE, SINGLE
from mpiopt.solver.confirmation.certificate import gap_bounds
from mpiopt.solver.confirmation.decrement import Decrement
from mpiopt.solver.confirmation.model import Model, Point, rounding_noise, secants
from mpiopt.solver.confirmation.plateau import flat_move, is_recession_direction
from mpiopt.solver.confirmation.probe import Function
from mpiopt.solver.confirmation.ridge import Ridge, RidgeBound
from mpiopt.solver.confirmation.saddle import SaddleSearch
from mpiopt.solver.confirmation.search import coordinate_decrease, extrapolate, proven_decrease
from mpiopt.solver.confirmation.valley import valley_move
from mpiopt.solver.result import Reason

# F may be above its minimum by this share of `tol` · |F|.
_GAP_SHARE = 0.01
_CONJUGATE_GRADIENT_STEPS = (300, 3000)  # The least and the most.
# Unless more is known, this is taken for the least curvature of a Hessian with a unit diagonal.
# Along a flatter direction, a slope that matters would be below the rounding of the gradient.
_LEAST_CURVATURE = 1e-20
# Where the least value is zero, no share of |F| can be met. F then counts as zero at this share
# of its fall, or at the second share if the method can get no further.
_VANISHED = 1e-30
_VANISHED_AT_LAST = 1e-24
_AFAR = 1e10  # The reach is forgotten once its squared size is this many times that of x.
# Rounding may hide a decrease of these shares of |F| and of xᵀHx, and no more.
_BLUR_OF_VALUE = 1e-4
_BLUR_OF_FIT = 1e-8
# Rounding that excuses more than this share of |F| is checked unknown by unknown.
_NOTICEABLE = 1e-9
# A bound within this factor of the allowed gap is met after three more digits of the error.
_WITHIN_REACH = 1e6
# A squared gradient is worth reducing if it is this many times what the rounding of x causes.
_ABOVE_ROUNDING = 100.0


@dataclass(frozen=True, eq=False)
class Finding:
    """What the examination found.

    Attributes
    ----------
    gap
        The estimate of F(x) − min F, or NaN if none was made.
    allowed
        The largest gap that would have passed.
    move
        On a plateau, the direction (d,) in which x runs away. At a minimiser, one along which F
        does not change, if any was found. Otherwise it is empty.
    forgets_reach
        Whether the error has only passed because x was once far larger, and has to be measured
        without that.
    """

    reason: Reason = Reason.NONE
    gap: float = np.nan
    allowed: float = np.nan
    move: Floats = field(default_factory=lambda: np.empty(0))
    forgets_reach: bool = False

    @property
    def is_minimiser(self) -> bool:
        return self.reason in (Reason.TOLERANCE, Reason.SINGLE_PRECISION)

    def as_row(self) -> Floats:
        reason = list(Reason).index(self.reason)
        return np.array([reason, self.gap, self.allowed, self.forgets_reach, *self.move])

    @classmethod
    def from_row(cls, row: Floats) -> "Finding":
        return cls(list(Reason)[int(row[0])], float(row[1]), float(row[2]), row[4:], bool(row[3]))


@dataclass(frozen=True)
class Occasion:
    """Why an iterate is examined.

    Attributes
    ----------
    passes
        Whether the monitor's error meets the tolerance.
    has_stalled, is_last
        Whether the run ends here unless it has converged: for lack of progress, or at its limit.
    earlier_gap
        The gap at the last examination, if that was long enough ago for it to have shrunk.
    recent_decrease
        How far F has fallen in the last few iterations, or the last fifth of a long run.
    """

    iteration: int
    passes: bool
    has_stalled: bool
    is_last: bool
    earlier_gap: float
    recent_decrease: float


@dataclass(frozen=True, eq=False)
class Examiner:
    """What is known of F beforehand, and how closely it is to be minimised.

    Attributes
    ----------
    uses_hessian, differences_up_to
        Whether the whole Hessian may be asked for, and else up to which d it is made from
        differences of gradients.
    is_double, is_convex, has_minimiser
        True where that is certain.
    ridge
        The penalty that makes F strongly convex, if there is one.
    prefers_iterating
        Whether a few more digits from the method cost less than measuring the gap.
    cone
        As in `SaddleSearch`.
    """

    tol: float
    uses_hessian: bool
    differences_up_to: int
    is_double: bool = False
    is_convex: bool = False
    has_minimiser: bool = False
    ridge: Ridge | None = None
    prefers_iterating: bool = False
    cone: Floats | None = None

    @property
    def may_recede(self) -> bool:
        """Whether F is convex, but might keep falling along a ray."""
        return self.is_convex and not self.has_minimiser

    def restricted(self, entries: Ints, dimension: int) -> "Examiner":
        """Return the examiner of F as a function of these `entries` of all `dimension`."""
        if self.ridge is None:
            return self
        convexity = self.ridge.convexity
        coefficients = entries[entries < len(convexity)]
        # The bound counts on a coefficient, and on all the intercepts.
        has_intercepts = len(entries) - len(coefficients) == dimension - len(convexity)
        if self.ridge.to_user or not (len(coefficients) and has_intercepts):
            return replace(self, ridge=None)
        return replace(self, ridge=Ridge(convexity[coefficients]))

    def examine(
        self, function: Function, point: Point, occasion: Occasion, rng: np.random.Generator
    ) -> Finding:
        """Examine the point, and go no further than the occasion needs."""
        travel = point.x - point.start
        if self.may_recede and is_recession_direction(function, point, travel):
            return Finding(Reason.PLATEAU, move=travel)

        if occasion.passes and _has_come_from_afar(function, point):
            return Finding(forgets_reach=True)

        # With a penalty, the gradient alone often bounds the gap, and nothing need be sent.
        if occasion.passes and self.ridge is not None:
            allowed = self.allowed_gap(point)
            gap = RidgeBound(self.ridge, function, point)(point.gradient, allowed)
            if gap <= allowed:
                return Finding(Reason.TOLERANCE, gap, allowed)
            if gap <= _WITHIN_REACH * allowed and self._can_wait(occasion, gap):
                return _postponed(gap, allowed)

        precision = DOUBLE if self.is_double else function.precision()
        # In single precision the error cannot pass, so the gap has to decide alone.
        has_consensus = point.disagreement <= 1e-3 * SINGLE * (point.level + point.squared_size)
        may_pass = occasion.passes or (precision == SINGLE and has_consensus)
        if not (may_pass or occasion.has_stalled):
            return Finding()

        if occasion.passes and self.uses_hessian and precision == DOUBLE:
            # The full examination draws the same numbers whether or not this was tried.
            certified = self._certify(function, point, occasion, rng.spawn(1)[0])
            if certified is not None:
                return certified

        model = self._model(function, point, precision)
        finding = self._measure_gap(function, point, model, precision, occasion, rng)
        is_ending = finding.is_minimiser or occasion.has_stalled or occasion.is_last
        if is_ending or self.may_recede:
            finding = self._look_further(function, point, model, precision, finding, rng)
        if finding.is_minimiser and not may_pass:
            return replace(finding, reason=Reason.NONE)
        if finding.reason in (Reason.ILL_CONDITIONED, Reason.ROUNDING) and not may_pass:
            return replace(finding, reason=Reason.NONE)
        return finding

    def _model(self, function: Function, point: Point, precision: float) -> Model:
        if self.uses_hessian:
            return Model.of_hessian(point, function.hessian(), precision)
        if len(point.x) <= self.differences_up_to:
            return Model.of_differences(function, point, precision)
        return Model.of_diagonal(point)

    def _certify(
        self, function: Function, point: Point, occasion: Occasion, rng: np.random.Generator
    ) -> Finding | None:
        """Return what a certificate shows, or None if it takes the full examination."""
        allowed = self.allowed_gap(point)
        squared_slope = point.gradient @ (point.gradient / point.diagonal)
        is_above_rounding = squared_slope > _ABOVE_ROUNDING * DOUBLE**2 * point.squared_size
        for gap in gap_bounds(function, point, allowed, rng):
            if gap <= allowed:
                return Finding(Reason.TOLERANCE, gap, allowed)
            if is_above_rounding and self._can_wait(occasion, gap):
                return _postponed(gap, allowed)
        return None

    def _can_wait(self, occasion: Occasion, bound: float) -> bool:
        """Whether the run should go on, since it is still bringing a `bound` on the gap down."""
        can_go_on = occasion.iteration > 0 and not (occasion.has_stalled or occasion.is_last)
        return self.prefers_iterating and can_go_on and bound < occasion.earlier_gap / 4

    def _least_curvature(self, model: Model) -> float:
        """Return a lower bound on the Hessian's eigenvalues in the model's units."""
        if self.ridge is None or self.ridge.to_user is not None:
            return _LEAST_CURVATURE
        convexity = self.ridge.convexity
        least = float(np.min(convexity * model.units[: len(convexity)] ** 2))
        if len(convexity) < len(model.units):
            # An intercept can cancel the columns' means, of which each is at most 1 here.
            least /= 2 * len(model.units)
        return max(least, _LEAST_CURVATURE)

    def allowed_gap(self, point: Point, vanished: float = _VANISHED) -> float:
        """Return the largest gap that passes. F is zero at a `vanished` share of its fall."""
        # Either measure of the fall can be huge: after a far start, or a long way round.
        fall = min(point.decrease, point.squared_reach)
        if point.value < 0:
            # The least value is not zero, however small F is beside its fall.
            fall = 0.0
        return _GAP_SHARE * self.tol * abs(point.value) + max(vanished, self.tol**4) * fall

    def _measure_gap(
        self,
        function: Function,
        point: Point,
        model: Model,
        precision: float,
        occasion: Occasion,
        rng: np.random.Generator,
    ) -> Finding:
        """Estimate the gap, and compare it with the tolerance and with what rounding allows."""
        passed = Reason.TOLERANCE if occasion.passes else Reason.SINGLE_PRECISION
        allowed = self.allowed_gap(point)
        ridge = RidgeBound(self.ridge, function, point) if self.ridge else None
        decrement = Decrement(point, model, self._least_curvature(model), precision, ridge=ridge)
        gap = decrement.bound(point.gradient)
        if gap <= allowed and precision == DOUBLE:
            return Finding(passed, gap, allowed)

        value_noise, gradient_noise = rounding_noise(function, point, precision, rng)
        decrement = replace(decrement, noise=gradient_noise)
        # Even the minimiser has a gap once it is rounded.
        rounding = 4 * precision**2 * point.squared_size
        allowed += rounding
        at_last = self.allowed_gap(point, _VANISHED_AT_LAST) + rounding
        if precision == SINGLE:
            at_last += SINGLE * abs(point.value)
        # Conjugate gradients mostly end after as many steps as the method has taken.
        step_limit = int(np.clip(3 * occasion.iteration, *_CONJUGATE_GRADIENT_STEPS))
        gap, is_certain = decrement.estimate(function, at_last, step_limit)
        if not is_certain:
            return Finding(Reason.ROUNDING, np.inf, allowed)

        is_stuck = occasion.has_stalled or occasion.is_last or gap > occasion.earlier_gap / 4
        if not gap <= (at_last if is_stuck else allowed):
            return Finding(Reason.ILL_CONDITIONED, gap, allowed)
        hidden = max(decrement.hidden_by_noise(), float(abs(value_noise).max()))
        if hidden > at_last - rounding and _is_blurred(function, point, precision, hidden):
            return Finding(Reason.ROUNDING, gap + hidden, allowed)
        # Noise can hide a slope that the method is still following.
        if at_last < hidden < occasion.recent_decrease / 10:
            return Finding(Reason.ILL_CONDITIONED, occasion.recent_decrease, allowed)
        is_excused = max(gap, hidden) > _NOTICEABLE * abs(point.value)
        if is_excused and precision == DOUBLE and not self.is_convex:
            decrease = coordinate_decrease(function, point)
            if decrease > 10 * (at_last - rounding):
                return Finding(Reason.ROUNDING, max(gap, decrease), at_last - rounding)
        return Finding(passed, gap + hidden, allowed)

    def _look_further(
        self,
        function: Function,
        point: Point,
        model: Model,
        precision: float,
        finding: Finding,
        rng: np.random.Generator,
    ) -> Finding:
        """Return the `finding`, unless values of F show a lower point, a plateau or a saddle."""
        # A change of F below this may be rounding.
        slack = 64 * precision * abs(point.value) + 64 * precision**2 * point.squared_size
        slack += 1e-12 * abs(point.value)
        enough = 10 * finding.allowed + slack
        onwards, decrease = extrapolate(function, point, model, precision, slack)
        if decrease > enough:
            decrease = proven_decrease(function, point, onwards, precision, rng)
        if decrease > enough:
            return replace(finding, reason=Reason.ILL_CONDITIONED, gap=max(decrease, finding.gap))
        if not self.has_minimiser:
            # Far out, the terms of F cancel, and what is left has lost digits.
            cancellation = precision * np.sqrt(point.level * point.squared_size)
            flat_slack = slack + cancellation
            move, is_plateau = flat_move(function, point, model, onwards, flat_slack, precision)
            finding = replace(finding, move=move)
            if is_plateau:
                return replace(finding, reason=Reason.PLATEAU)
        if finding.is_minimiser and not self.is_convex:
            # A ray may pass through the minimiser, and so gain the gap that has been accepted.
            accepted = min(finding.gap, self.allowed_gap(point, _VANISHED_AT_LAST))
            beyond_gap = max(enough, 10 * accepted)
            search = SaddleSearch(
                function, point, model, precision, slack, beyond_gap, rng, self.cone
            )
            decrease = search.decrease()
            if not decrease > enough:
                move = valley_move(function, point, model, precision, enough, rng)
                decrease = proven_decrease(function, point, move, precision, rng)
            if decrease > enough:
                return replace(finding, reason=Reason.SADDLE_POINT, gap=decrease)
        return finding


def _postponed(bound: float, allowed: float) -> Finding:
    """Return a finding that lets the run go on. It asks for a margin, since each try has a cost."""
    return Finding(Reason.NONE, bound, allowed / 4)


def _has_come_from_afar(function: Function, point: Point) -> bool:
    """Whether the reach dwarfs x. Only a run that tends to the origin needs it for a scale."""
    if not point.squared_reach > _AFAR * (point.squared_size + point.level):
        return False
    [value], [gradient] = function.evaluate(np.zeros((1, len(point.x))))
    return not (value <= point.value and not gradient.any())


def _is_blurred(function: Function, point: Point, precision: float, hidden: float) -> bool:
    """Whether a `hidden` decrease is large beside both F and xᵀHx, the size of the fit."""
    if hidden <= _BLUR_OF_VALUE * abs(point.value) or not point.x.any():
        return hidden > _BLUR_OF_VALUE * max(abs(point.value), point.level)
    # The secant has to rise well above the noise that is in question. It goes outwards, since the
    # slope that leads down to a plateau is no sign of a fit.
    target = max(point.secant_curvature(precision), 1e6 * hidden)
    [step], [change] = secants(function, point, np.sqrt(precision) * point.x[None], target)
    fit = abs(step @ change) * (abs(point.x).max() / abs(step).max()) ** 2
    return not hidden <= _BLUR_OF_FIT * fit
