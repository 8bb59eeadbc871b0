"""What each of AdaDQN's two mechanisms saves an iteration, on its paper's four data sets.

Each saving is that of adadqn against adadqn with that one mechanism off, at the paper's settings
and to an error of 1e-10.
"""

from functools import partial

from benchmarks.paper_counts import ADADQN
from tests.support.papers import graph, nonconvex_problem
from tests.support.stepping import first_below, moments, shared_parser, stationarity

_VARIANTS = [{}, {"event_trigger": False}, {"adaptive_steps": False}]


def main() -> None:
    shared = shared_parser(__doc__).parse_args().shared
    print("An iteration's costs, without the monitor's.")
    print("data        bytes: on, trigger off, saved   gradients: on, fixed steps, saved")
    for data, options in ADADQN.items():
        problem, costs = nonconvex_problem(shared, data), []
        for variant in _VARIANTS:
            run = moments(problem, graph(shared, 10, 25), "adadqn", options | variant, max_iter=300)
            (end,) = first_below(run, partial(stationarity, problem), [1e-10])
            assert end, f"no convergence on {data} with {variant}"
            gradients = end.gradients - len(problem.objectives)  # less those at the start
            costs.append((end.bytes / end.iteration, gradients / end.iteration))
        (sent, taken), (all_sent, _), (_, all_taken) = costs
        print(
            f"{data:10}{sent:11,.0f}{all_sent:13,.0f}{1 - sent / all_sent:7.0%}"
            f"{taken:16.1f}{all_taken:13.1f}{1 - taken / all_taken:7.0%}"
        )


if __name__ == "__main__":
    main()
