"""Whether a result solves a `Case`, decided without mpiopt and in extended precision.

A gap is always between two values of F in the raw coordinates, so a point that is better than the
result stands behind each false convergence. Inside this module coefficients are a matrix with a
row for each column of the design, and a column for each margin.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.optimize

from tests.support.losses import terms
from tests.support.verdicts import TOLERANCE, Judgement, Verdict

_EPS = np.finfo(float).eps
# A combination of columns counts as zero if a few roundings of its terms are as large as it is.
_SINGULAR = 4 * _EPS
_NEWTON_STEPS = 300


def judge(case, result):
    """Judge anything that has the `status`, `x` and `objective` of a `Result`.

    Rounding is measured at the reference minimiser. At the result's x it would excuse a run that
    has lost its digits by drifting far along a direction in which F is flat.
    """
    value = objective(case, result.x)
    best = minimiser(case)
    excused = rounding(case, best) + rounding(case, result.x, np.finfo(np.longdouble).eps)
    least = objective(case, best)
    if value < objective(case, np.zeros_like(best)):
        least = min(least, objective(case, minimiser(case, start=result.x)))
    size = max(abs(value), np.finfo(float).tiny)

    solvable = has_minimiser(case)
    if result.status != "converged":
        verdict = Verdict.UNSOLVED if solvable else Verdict.RIGHTLY_REFUSED
    elif not solvable:
        verdict = Verdict.FALSE_MINIMISER
    elif np.isfinite(value) and value - least <= TOLERANCE * size + excused:
        verdict = Verdict.SOLVED
    else:
        verdict = Verdict.FALSE_CONVERGENCE
    if not verdict.is_false and _misreported(case, result, value):
        verdict = Verdict.FALSE_OBJECTIVE
    with np.errstate(all="ignore"):
        return Judgement(verdict, gap=float((value - least) / size), rounding=float(excused / size))


def _misreported(case, result, value):
    """Whether `result.objective` is not F(x), even if all rows' errors have the same sign."""
    if not np.isfinite(result.objective):
        return result.status == "converged"
    worst_case = np.sqrt(len(case.labels)) * rounding(case, result.x)
    return abs(result.objective - value) > TOLERANCE * abs(value) + worst_case


def objective(case, x):
    """F(x) as a long double."""
    coefficients = as_matrix(case, x)
    return _value(case, case.design @ coefficients, coefficients)


def rounding(case, x, eps=_EPS):
    """How much F changes when x and the margins are rounded to a relative precision of `eps`.

    Rounding x, and rounding the products, each move a margin by up to eps/2 · Σ_j |a_ij x_j|. The
    first-order changes of the rows' losses have random signs, and so add in squares; their common
    part is the gradient's, which is zero at a minimiser. The second-order changes simply add.
    """
    coefficients = as_matrix(case, x)
    errors = eps * (np.abs(case.design) @ np.abs(coefficients))
    at = _terms(case, case.design @ coefficients)
    with np.errstate(all="ignore"):
        first_order = np.sqrt(np.sum((at.slopes * errors) ** 2))
        second_order = np.sum((np.abs(at.roots) @ errors[:, :, None]) ** 2) / 2
        return (first_order + second_order + eps * np.abs(at.values).sum()) / len(case.labels)


def has_minimiser(case):
    """Whether F attains its infimum: no unpenalised direction helps some rows and harms none.

    For classes this is the separation of Albert and Anderson. With G u the rows' gains along u,
    the greatest Σ G u subject to 0 ≤ G u ≤ 1 is zero, or else at least one.
    """
    if case.loss in ("squares", "huber"):
        return True
    basis, _ = orthogonalise(case.design[:, case.penalties == 0])
    if basis.size == 0:
        return True
    # Entries near one suit the absolute tolerances of the linear programme.
    basis = np.sqrt(len(basis)) * basis.astype(float)
    if case.loss == "poisson":
        # Only a row with a count of zero gains, as its margin falls. Any other must not move.
        gains = -basis
        upper = (case.labels == 0).astype(float)
    else:
        classes = np.eye(int(case.labels.max()) + 1)
        leads = classes[case.labels.astype(int), None, :] - classes
        gains = np.einsum("nkc,np->nkcp", leads[:, :, 1:], basis).reshape(leads[..., 0].size, -1)
        upper = 1.0
    programme = scipy.optimize.milp(
        -gains.sum(axis=0),
        constraints=scipy.optimize.LinearConstraint(gains, 0, upper),
        bounds=scipy.optimize.Bounds(-np.inf, np.inf),
    )
    if not programme.success:
        raise ArithmeticError(f"the test for separation failed: {programme.message}")
    return -programme.fun < 0.5


def minimiser(case, start=None):
    """The best x that damped Newton steps reach from `start` or zero, as long doubles."""
    root_rows = np.sqrt(np.longdouble(len(case.labels)))
    stacked = np.vstack([case.design / root_rows, np.diag(np.sqrt(case.penalties))])
    _, transform = orthogonalise(stacked)
    if start is not None:
        return as_vector(case, _newton(case, transform, as_matrix(case, start)))

    coefficients = np.zeros((len(transform), _margins(case)), dtype=np.longdouble)
    if case.loss == "huber":
        # Far from the fit the loss has almost no curvature, so δ comes down to its value in stages.
        delta = np.abs(case.labels).max()
        while delta > case.delta:
            coefficients = _newton(replace(case, delta=delta), transform, coefficients)
            delta /= 30
    return as_vector(case, _newton(case, transform, coefficients))


def orthogonalise(matrix):
    """Return Q = matrix · T with orthonormal columns, and T, without the singular directions.

    This is Gram-Schmidt in long doubles, with each projection made twice. The next column is always
    the one that has lost least to cancellation, which keeps T small.
    """
    residuals = matrix.astype(np.longdouble)
    norms = np.linalg.norm(residuals, axis=0)
    transform = np.eye(len(norms), dtype=np.longdouble)
    left = np.flatnonzero(norms)
    chosen = []
    while len(left):
        lengths = np.linalg.norm(residuals[:, left], axis=0)
        shares = lengths / (norms @ np.abs(transform[:, left]))
        if shares.max() <= _SINGULAR:
            break
        pivot = left[shares.argmax()]
        residuals[:, pivot] /= lengths[shares.argmax()]
        transform[:, pivot] /= lengths[shares.argmax()]
        chosen.append(pivot)
        left = left[left != pivot]
        for columns in ([pivot], chosen):
            overlaps = residuals[:, columns].T @ residuals[:, left]
            residuals[:, left] -= residuals[:, columns] @ overlaps
            transform[:, left] -= transform[:, columns] @ overlaps
    return residuals[:, chosen], transform[:, chosen]


def _newton(case, transform, coefficients):
    """Minimise F over coefficients + transform · u. For squares each step is a least-squares fit.

    The margins are updated, never formed anew, so the raw columns' cancellation adds no noise.
    """
    if transform.size == 0:
        return coefficients
    contrasts = np.ones((1, 1))
    if case.loss == "softmax":
        # Adding one vector to all classes changes no loss, and a sum of zero has the least penalty.
        contrasts = scipy.linalg.helmert(_margins(case)).T
        coefficients = coefficients - coefficients.mean(axis=1, keepdims=True)
    rows = len(case.labels)
    basis = case.design @ transform
    penalties = case.penalties[:, None]
    penalty_root = np.kron(np.sqrt(penalties) * transform, np.eye(contrasts.shape[1]))
    margins = case.design @ coefficients
    value = _value(case, margins, coefficients)
    for _ in range(_NEWTON_STEPS):
        at = _terms(case, margins)
        gradient = basis.T @ at.slopes / rows + transform.T @ (penalties * coefficients)
        gradient = gradient @ contrasts
        loss_root = np.einsum("np,nkc->nkpc", basis, at.roots @ contrasts) / np.sqrt(rows)
        root = np.vstack([loss_root.reshape(-1, gradient.size), penalty_root])
        direction = -_solve_normal(root, gradient.ravel()).reshape(gradient.shape)
        slope = np.sum(gradient * direction)
        step = transform @ direction @ contrasts.T
        margin_step = basis @ direction @ contrasts.T
        length = 1.0
        # Armijo's rule, until the decrease on offer is far below any that a verdict rests on.
        while -length * slope > 1e-16 * abs(value):
            trial = _value(case, margins + length * margin_step, coefficients + length * step)
            if trial < value + 0.1 * length * slope:
                break
            length /= 2
        else:
            break
        value = trial
        margins = margins + length * margin_step
        coefficients = coefficients + length * step
    return coefficients


def _solve_normal(root, vector):
    """Solve rootᵀ root u = vector by an SVD of the root, which keeps twice the Hessian's digits."""
    norms = np.linalg.norm(root, axis=0)
    norms[norms == 0] = 1
    _, singular, directions = np.linalg.svd((root / norms).astype(float), full_matrices=False)
    # The floor bounds the step along a direction in which all curvature has vanished.
    curvatures = np.maximum(singular, 1e-12) ** 2
    return directions.T @ (directions @ (vector / norms) / curvatures) / norms


def _terms(case, margins):
    with np.errstate(all="ignore"):
        return terms(case.loss, margins, case.labels, case.delta)


def _value(case, margins, coefficients):
    return _terms(case, margins).values.mean() + np.sum(case.penalties @ coefficients**2) / 2


def _margins(case):
    """The number of margins of a row."""
    return int(case.labels.max()) + 1 if case.loss == "softmax" else 1


def as_matrix(case, x):
    """x holds the features' coefficients class by class, and then the intercepts."""
    weights, intercepts = np.split(np.longdouble(x), [_margins(case) * case.features.shape[1]])
    matrix = weights.reshape(_margins(case), -1).T
    return np.vstack([matrix, intercepts]) if case.intercept else matrix


def as_vector(case, coefficients):
    weights, intercepts = np.split(coefficients, [case.features.shape[1]])
    return np.concatenate([weights.T.ravel(), intercepts.ravel()])
