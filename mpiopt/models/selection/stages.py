"""The problems of one cross-validation: that on all rows, and that without each fold."""

import logging
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from operator import add

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.models.linear_model import LinearModel
from mpiopt.models.log_filter import filtered_log
from mpiopt.models.objectives import data_term, model_and_problem
from mpiopt.models.selection.folds import Folds, training_rows
from mpiopt.models.training import DataOptions
from mpiopt.models.training_rows import TrainingRows
from mpiopt.network.transport.network import Network
from mpiopt.problems.glm.terms import LinearTerm
from mpiopt.problems.penalty import Penalty
from mpiopt.problems.problem import Fold, Problem
from mpiopt.solver.request import Request


@dataclass(frozen=True, eq=False)
class GivenProblem:
    """The `ProblemSource` of a problem that has been made already."""

    problem: Problem

    def build(self, agents: int, owned: range, fold: Fold) -> Problem:
        return self.problem


@dataclass(frozen=True, eq=False)
class Stage:
    """The `problem` of some rows, and each local agent's term of those that it is `scored` on."""

    problem: Problem
    model: LinearModel
    scored: list[LinearTerm]

    def loss(self, x: Floats, fold: Fold) -> float:
        """Return the mean loss of the scored rows at x. Collective."""
        loss, weight = self.sums(x, fold).sum(axis=0)
        return float(loss / weight)

    def sums(self, x: Floats, fold: Fold) -> Floats:
        """Return each agent's Σ w ℓ and Σ w at x, in shape (N, 2). Collective."""
        return np.array(fold([[(term.value(x), term.weights.sum())] for term in self.scored], add))


def make_stage(
    data: TrainingRows, folds: Folds, held_out: int | None, options: DataOptions, network: Network
) -> Stage:
    """Return the stage that fits all but the fold `held_out`, or else all rows. Collective.

    A row that is held out is encoded and scaled as the others have taught. Its class has the weight
    that it has among all rows, so that all folds measure the same loss.
    """
    agents, fold = network.agents, network.world.fold
    chosen = [np.flatnonzero(own != held_out) for own in folds.of_rows]
    training = training_rows(data, chosen, options, fold)
    options = replace(options, errors=None)
    model, problem = model_and_problem(training, options, agents, network.owned, fold)
    if held_out is None:
        return Stage(problem, model, list(problem.data_terms))
    scored = []
    for rows, own in zip(data.shards, folds.of_rows, strict=True):
        others = rows[np.flatnonzero(own == held_out)]
        others = replace(others, numbers=model.encoding.encode(others))
        scored.append(data_term(others, model, options, data.counts, agents))
    return Stage(problem, model, scored)


def with_penalty(request: Request, problem: Problem, value: float) -> Request:
    """Return the request for `problem`, with `value` for any penalty that was left to choose."""
    name = problem.identity.get("cv")
    if name == "l1":
        request = replace(request, l1=value)
    if name == "l2":
        assert isinstance(problem.penalty, Penalty)
        penalty = replace(problem.penalty, l2=value)
        problem = replace(problem, penalty=penalty, identity={**problem.identity, "l2": value})
    return replace(request, problem=GivenProblem(problem))


def without_warnings() -> AbstractContextManager[None]:
    """Drop the warnings of a fit on the way. The final fit gives those that matter."""
    return filtered_log(lambda record: record.levelno != logging.WARNING)
