"""Summaries over seeds and problems: profiles, scaling and sweeps of link faults."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import mean, median

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.network.transport.faults.models import FaultModel, parse_links
from mpiopt.studies.outcomes import Outcome, grouped

TIME_PARTS = ("compute", "exchange", "waiting")
SWEEP_COSTS = ("total_bytes", "rounds")


def cost_matrix(runs: Sequence[Outcome], methods: Sequence[str], cost: str) -> Floats:
    """Return the costs to the target, (methods, cases), infinite where it was missed.

    A case is a problem with a seed. One that a method was not run on is NaN.
    """
    cases = grouped(runs, lambda run: (run.point.problem, run.point.seed))
    matrix = np.full((len(methods), len(cases)), np.nan)
    for column, group in enumerate(cases.values()):
        for run in group:
            matrix[methods.index(run.point.method), column] = run.to_target(cost)
    return matrix


def performance_ratios(costs: Floats) -> Floats:
    """Return r[m, c] = costs[m, c] / min_m costs[m, c], for methods m and cases c.

    These are the ratios of Dolan and Moré's performance profile. A missed target gives infinity,
    and the cheapest method 1, even at a cost of zero.
    """
    best = np.nanmin(costs, axis=0)
    with np.errstate(all="ignore"):
        ratios = np.where(costs == best, 1.0, costs / best)
    return np.where(np.isinf(costs), np.inf, ratios)


def share_within(costs: Floats, budgets: Floats) -> Floats:
    """Return the share of a method's cases that cost at most each budget."""
    tried = np.sort(costs[~np.isnan(costs)])
    return np.searchsorted(tried, budgets, side="right") / len(tried)


@dataclass(frozen=True)
class Scaling:
    """One method on one problem over several rank counts. Arrays have an entry a rank count.

    Attributes
    ----------
    seconds
        The median over seeds of the time for one iteration. Iterations are the unit, since their
        number changes with the agents.
    shares
        The part of the time that is compute, exchange and waiting, of shape (rank counts, 3).
    """

    problem: str
    method: str
    weak: bool
    ranks: Floats
    agents: Floats
    seconds: Floats
    shares: Floats

    @property
    def ideal_seconds(self) -> Floats:
        """What perfect scaling from the fewest ranks would take."""
        if self.weak:
            return np.full_like(self.seconds, self.seconds[0])
        return self.seconds[0] / (self.ranks / self.ranks[0])

    @property
    def efficiency(self) -> Floats:
        """The ideal time over the measured one."""
        return self.ideal_seconds / self.seconds


def scaling_series(runs: Sequence[Outcome]) -> list[Scaling]:
    """Return a series for each method and problem that ran on more than one number of ranks."""
    timed = [run for run in runs if run.result and run.result.iterations and run.result.seconds]
    series = []
    groups = grouped(timed, lambda run: (run.point.problem, run.point.method))
    for (problem, method), group in groups.items():
        if len({run.point.ranks for run in group}) > 1:
            series.append(_scaling(problem, method, group))
    return series


def _scaling(problem: str, method: str, runs: Sequence[Outcome]) -> Scaling:
    by_ranks = grouped(runs, lambda run: run.point.ranks)
    ranks = sorted(by_ranks)
    agents = []
    seconds = []
    shares = []
    for count in ranks:
        results = [run.result for run in by_ranks[count] if run.result]
        agents.append(results[0].agents)
        seconds.append(np.median([result.seconds / result.iterations for result in results]))
        parts = np.sum([[result.timing[part] for part in TIME_PARTS] for result in results], axis=0)
        shares.append(parts / parts.sum())
    return Scaling(
        problem=problem,
        method=method,
        weak=runs[0].point.weak,
        ranks=np.array(ranks, float),
        agents=np.array(agents, float),
        seconds=np.array(seconds),
        shares=np.array(shares),
    )


@dataclass(frozen=True)
class FaultSweep:
    """One problem under one kind of `faults`, such as ``drop:P``, at each of the `shares` P.

    Attributes
    ----------
    solved
        For each method, the share of its runs that reached the target, or NaN if it had none.
    costs
        For each of `SWEEP_COSTS` and each method, the median cost to the target.
    """

    problem: str
    faults: str
    shares: Floats
    solved: dict[str, Floats]
    costs: dict[str, dict[str, Floats]]


def fault_sweeps(runs: Sequence[Outcome]) -> list[FaultSweep]:
    """Return a sweep for each problem and kind of fault that ran at more than one share."""
    sweeps = []
    for problem, group in grouped(runs, _problem_without_links).items():
        by_faults = grouped(group, _faults)
        for kind in dict.fromkeys(replace(faults, share=0.0) for faults in by_faults if faults):
            by_share = {
                faults.share if faults else 0.0: repeats
                for faults, repeats in by_faults.items()
                if faults is None or replace(faults, share=0.0) == kind
            }
            if len(by_share) > 1:
                sweeps.append(_sweep(problem, str(kind).replace(":0", ":P", 1), by_share))
    return sweeps


def _faults(run: Outcome) -> FaultModel | None:
    return parse_links(run.point.options.get("links", "none"))


def _problem_without_links(run: Outcome) -> str:
    return run.point.problem.replace(f" links={run.point.options.get('links')}", "")


def _sweep(problem: str, faults: str, by_share: dict[float, list[Outcome]]) -> FaultSweep:
    shares = sorted(by_share)
    by_method = [grouped(by_share[share], lambda run: run.point.method) for share in shares]
    methods = list(dict.fromkeys(name for groups in by_method for name in groups))

    def series(summary: Callable[[list[Outcome]], float]) -> dict[str, Floats]:
        return {
            name: np.array([summary(each[name]) if name in each else np.nan for each in by_method])
            for name in methods
        }

    def solved(repeats: list[Outcome]) -> float:
        return mean(run.reached is not None for run in repeats)

    def median_cost(cost: str, repeats: list[Outcome]) -> float:
        return median(run.to_target(cost) for run in repeats)

    costs = {cost: series(partial(median_cost, cost)) for cost in SWEEP_COSTS}
    return FaultSweep(problem, faults, np.array(shares), series(solved), costs)
