"""What a problem's structure tells the examination, and what the finding tells the user."""

import math

import numpy as np

from mpiopt.arrays import Bools, Floats
from mpiopt.methods.tracked.trust_region import TrackedMethod
from mpiopt.problems.glm.coordinates import TransformedPenalty, column_names, unknowns_by_column
from mpiopt.problems.penalty import Penalty
from mpiopt.solver.choice import NEWTON_UP_TO
from mpiopt.solver.confirmation.examination import Examiner, Finding
from mpiopt.solver.confirmation.ridge import Ridge
from mpiopt.solver.monitor import Measurement
from mpiopt.solver.plan import Plan
from mpiopt.solver.request import DEFAULT_TOL
from mpiopt.solver.result import Reason, Status
from mpiopt.solver.stopping import Scale

# A method that sends no Hessians has them formed for the examination only up to this N d².
_HESSIAN_ENTRIES = 20_000_000
# Up to this d, the d gradients of a difference Hessian cost about what conjugate gradients do.
_DIFFERENCES_UP_TO = 200
# Rounding the coefficients may raise F by these shares of |F| and of the features' part of the fit.
_LOSS_OF_VALUE = 1e-6
_LOSS_OF_FIT = 1e-8
_MOST_NAMED = 6
_NEARLY = 1e-5  # Above this error, a small gap may be that of a wrong gradient.
# A column is named in a separation if it moves the margins by this share of the most that any does.
_SEPARATING = 0.2

_RESCALE = "centre and scale the features, or the unknowns"


def examiner_for(plan: Plan) -> Examiner:
    """Return the examiner of this run. It is the same on any number of ranks."""
    problem = plan.problem
    dimension = len(plan.start)
    has_room = plan.context.agents * dimension**2 <= _HESSIAN_ENTRIES
    is_affordable = "hessian" in plan.method.traits.needs or (
        has_room and dimension <= NEWTON_UP_TO
    )
    uses_hessian = "hessian" in plan.context.offers and is_affordable
    differences_up_to = min(_DIFFERENCES_UP_TO, math.isqrt(_HESSIAN_ENTRIES // plan.context.agents))
    needs_conjugate_gradients = not uses_hessian and dimension > differences_up_to
    return Examiner(
        tol=plan.request.tol,
        uses_hessian=uses_hessian,
        differences_up_to=differences_up_to,
        is_double=problem.describe is not None,
        is_convex=problem.is_convex,
        has_minimiser=problem.has_minimiser,
        ridge=_ridge(plan),
        prefers_iterating=needs_conjugate_gradients
        or isinstance(plan.choice.method, TrackedMethod),
    )


def _ridge(plan: Plan) -> Ridge | None:
    """Return what the penalty says of F's curvature, or None if that is nothing."""
    problem = plan.problem
    penalty = problem.penalty
    users = penalty.penalty if isinstance(penalty, TransformedPenalty) else penalty
    if not (problem.is_convex and problem.has_minimiser and isinstance(users, Penalty)):
        return None
    assert penalty is not None
    dimension = len(plan.start)
    convexity = penalty.convexity(dimension)
    to_user = None
    if convexity is None and plan.coordinates is not None and users.size == dimension:
        # With no intercept, a penalised column has taken up the others' offsets.
        convexity = users.convexity(dimension)
        to_user = plan.coordinates.gradient_to_user
    if convexity is None or not convexity.any():
        return None
    return Ridge(convexity[: users.size], to_user)


def wants_more_digits(plan: Plan) -> bool:
    """Whether the run should go on a little after its error has first met the tolerance.

    A fit without a penalty is read coefficient by coefficient, and the weakly determined ones are
    several digits less accurate than the error. A tracked method gains those in a step or two.
    """
    is_unpenalised_fit = plan.problem.describe is not None and plan.problem.identity["l2"] == 0
    is_tracked = isinstance(plan.method, TrackedMethod)
    return is_unpenalised_fit and is_tracked and plan.request.tol <= DEFAULT_TOL


def is_lost_in_rounding(plan: Plan, found: Measurement, scale: Scale, loss: float) -> bool:
    """Whether a linear model is spoilt by the `loss` in F that rounding its coefficients brings."""
    assert plan.problem.describe is not None
    terms = scale.curvature * found.mean**2
    features = len(plan.problem.describe(plan.problem.x0)["features"])
    # An intercept may be huge and explain nothing.
    fit = terms[unknowns_by_column(plan.problem)[:, :features]].sum()
    rounding = 1e-30 * terms.sum()
    return not loss <= _LOSS_OF_VALUE * abs(found.objective) + _LOSS_OF_FIT * fit + rounding


def diagnose(
    plan: Plan, status: Status, finding: Finding, found: Measurement, scale: Scale
) -> tuple[Reason, str]:
    """Return the reason for the status, and what is to be said beyond its usual message."""
    reason = finding.reason
    if status not in (Status.CONVERGED, Status.STALLED, Status.MAX_ITER):
        return Reason.NONE, ""
    gap = f"{finding.gap:.1e}"
    if reason == Reason.PLATEAU:
        return _runaway(plan, finding.move, found.mean)
    if reason == Reason.SINGLE_PRECISION:
        blind = "features collinear to seven digits"
        if len(finding.move):
            together = _entries(_is_changed(finding.move, scale))
            blind += f", as those of {together} seem to be; unless they are so exactly, {_RESCALE}"
        return reason, (
            f"the objective is computed in single precision, which limits the accuracy: the error "
            f"is {found.error:.1e}, and the objective is within about {gap} of the least value "
            f"that this precision can find, which is blind to {blind}"
        )
    if reason == Reason.SADDLE_POINT:
        return reason, (
            "the gradient vanishes, but x is a saddle point, a maximum or in a flat valley that "
            "leads down; start from another `x0`, such as a small random one or a better guess"
        )
    if reason == Reason.ILL_CONDITIONED:
        advice = _RESCALE
        if not plan.settings["auto"]:
            advice += ', or use `method="auto"`'
        return reason, (
            f"the objective can still fall by about {gap} along a nearly flat direction, as with "
            f"nearly collinear features or a huge outlier; {advice}"
        )
    if reason == Reason.ROUNDING and plan.coordinates is not None:
        return reason, (
            f"double precision cannot hold the coefficients: rounding them raises the objective by "
            f"{gap}, because some columns vary only in their last digits; subtract such a "
            'column\'s offset, leave it out, or use `scale="standard"`'
        )
    if reason == Reason.ROUNDING:
        return reason, (
            "the objective's precision cannot tell whether x is a minimiser: its rounding errors "
            f"hide the slope or curvature along some direction; {_RESCALE}, and compute in double "
            "precision"
        )
    if status == Status.STALLED and finding.gap <= finding.allowed and found.error < _NEARLY:
        return reason, (
            f"the objective is within about {gap} of its least value, but the error stays at "
            f"{found.error:.1e}; loosen `tol`, or {_RESCALE}"
        )
    is_fit = plan.problem.describe is not None
    if is_fit and status == Status.STALLED:
        return reason, (
            "no more progress is being made; look for huge cells such as fill values, try "
            '`scale="standard"` or another `x0`, or loosen `tol`'
        )
    if not is_fit and status == Status.CONVERGED:
        return reason, _indeterminacy(finding.move, found, scale)
    return reason, ""


def _indeterminacy(move: Floats, found: Measurement, scale: Scale) -> str:
    """Say which unknowns a minimiser leaves open, given a `move` that does not change F, if any."""
    # An estimate of the curvature is also zero at an unknown that has always been zero.
    is_idle = (scale.curvature == 0) & (found.mean != 0)
    if is_idle.any() and found.objective != 0:
        return (
            f"x is a minimiser, but the objective has no slope or curvature in {_entries(is_idle)} "
            "there; if it should depend on them, start from another `x0`"
        )
    if not len(move):
        return ""
    return (
        f"x is a minimiser as far as double precision can tell, but not the only one: "
        f"{_entries(_is_changed(move, scale))} can change together with no effect, as with "
        f"collinear features; if they should not be collinear, {_RESCALE}"
    )


def _is_changed(move: Floats, scale: Scale) -> Bools:
    terms = np.sqrt(scale.curvature) * abs(move)
    return terms >= 0.01 * terms.max()


def _entries(is_named: Bools) -> str:
    entries = [f"x[{entry}]" for entry in np.flatnonzero(is_named)[:_MOST_NAMED]]
    return ", ".join(entries) + (" and others" if is_named.sum() > _MOST_NAMED else "")


def _runaway(plan: Plan, move: Floats, x: Floats) -> tuple[Reason, str]:
    """Name the unknowns that a `move` along a plateau changes most."""
    if plan.coordinates is not None:
        move = plan.coordinates.moves_to_user(move)
        x = plan.to_user(x)
    problem = plan.problem
    if plan.spreads is None or not problem.is_convex:
        shares = abs(move) / np.maximum(abs(x), abs(move)).clip(1e-300)
        names = _entries(shares >= 0.3 * shares.max())
        return Reason.PLATEAU, (
            f"x has run away onto a plateau, or started on one: the objective levels off along "
            f"{names}, and x is no minimum; start nearer to the solution, or add a penalty if "
            "there is none, as with separable classes"
        )
    columns = _separating_columns(move[unknowns_by_column(problem)], plan.spreads)
    what = "the classes are separable"
    if problem.identity["loss"] == "poisson":
        what = "some rows with a count of zero are separable from the rest"
    elif problem.identity["loss"].startswith("tweedie"):
        what = "some rows with a label of zero are separable from the rest"
    names = column_names(problem, columns)
    return Reason.SEPARATION, (
        f"{what}, wholly or in part, by {names}: the coefficients run away to infinity, and there "
        "is no minimiser; set `l2` above 0"
    )


def _separating_columns(moves: Floats, spreads: Floats) -> list[int]:
    """Return the columns whose `moves` (K, p), one row a class, set the rows' margins apart."""
    # A move that all classes share changes no probability.
    sizes = np.ptp(moves, axis=0) if len(moves) > 1 else abs(moves[0])
    effects = sizes * spreads
    if not effects.any():
        effects = sizes
    return np.flatnonzero(effects >= _SEPARATING * effects.max()).tolist()
