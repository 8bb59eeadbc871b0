"""The shared term: its derivatives, and its place in a problem."""

import numpy as np
import pytest

from mpiopt import Objective
from mpiopt.problems.derivatives import check_derivatives
from mpiopt.problems.penalty import Penalty
from mpiopt.problems.synthetic.catalogue import generated_problem

V = np.array([-30, -2.6, -1, 0, 1e-3, 0.7, 1.9, 2.2, 5, 3])
PENALTIES = [Penalty(l2, nonconvex, len(V) - 1) for l2 in (0, 0.3) for nonconvex in (0, 2)]


@pytest.mark.parametrize("penalty", PENALTIES)
def test_derivatives_are_right(penalty):
    objective = Objective(
        penalty.value, penalty.gradient, lambda x: np.diag(penalty.hessian_diagonal(x))
    )
    check_derivatives(objective, 0, V, 0)
    assert penalty.gradient(V)[-1] == 0


def test_a_problem_keeps_its_data_terms_apart_from_the_penalty():
    plain = generated_problem("huber", 4, 2, range(2), 0)
    problem = generated_problem("huber", 4, 2, range(2), 0, l2=2, nonconvex=5)
    x = np.full(4, 2.0)
    assert problem.penalty.value(x) == pytest.approx(16 + 16)
    for term, objective, unpenalized in zip(
        problem.data_terms, problem.objectives, plain.objectives, strict=True
    ):
        assert objective.value(x) == term.value(x) + problem.penalty.value(x)
        assert objective.gradient(x) == pytest.approx(
            term.gradient(x) + problem.penalty.gradient(x)
        )
        assert term.value(x) == unpenalized.value(x)
        np.testing.assert_array_equal(term.gradient(x), unpenalized.gradient(x))
