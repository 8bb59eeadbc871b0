"""The default over one-way and faulty links, in one process."""

from dataclasses import dataclass
from functools import cache

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import mpiopt
from mpiopt.network.graphs.sources import build_graph
from mpiopt.network.transport.faults.models import LinkStates, parse_links
from mpiopt.network.transport.layout import lay_out
from mpiopt.problems.problem import Problem
from mpiopt.testing.checks import logistic_shard
from tests.support import shared
from tests.support.digraphs import leaky_chain, random_digraph
from tests.support.disgrem_reference import load_problems
from tests.support.stepping import optimum
from tests.support.wide_designs import word_counts

FAULTS = ["drop:0.2", "drop:0.5", "outage:0.2:50", "churn:0.1:50"]
OBJECTIVES = [logistic_shard(agent) for agent in range(8)]
BEST, _ = optimum(Problem(OBJECTIVES, np.zeros(5)))

RANDOM = np.random.default_rng(0)
NARROW = RANDOM.normal(size=(160, 6)) * [1, 10, 0.1, 1, 100, 1]
WIDE = word_counts(RANDOM, 160, 300)
LABELS = NARROW[:, 0] + WIDE.sum(axis=1) / 4 + RANDOM.logistic(size=160) > 3
FITS = {
    "newton": (NARROW, {}),
    "lbfgs": (NARROW, {"method": "tracked-lbfgs"}),
    "compressed": (NARROW, {"compress": "topk:0.5"}),
    "chebyshev": (NARROW, {"mixing": "chebyshev"}),
    "lasso": (NARROW, {"l1": 0.02, "upper": 0.5}),
    "supports": (WIDE, {"method": "tracked-lbfgs", "l2": 0.01}),
}


def solve(**keywords):
    return mpiopt.solve(OBJECTIVES, np.zeros(5), **keywords)


def fit(name, **keywords):
    features, own = FITS[name]
    return mpiopt.fit(features, LABELS, **{"intercept": True, "agents": 7, **own, **keywords})


@cache
def perfect_fit(name, **keywords):
    return fit(name, **keywords)


def assert_same_run(one, other):
    assert (one.status, one.x.tolist()) == (other.status, other.x.tolist())
    for name in one.history.keys() - {"seconds"}:
        assert one.history[name].tolist() == other.history[name].tolist(), name


def script(monkeypatch, is_down):
    """Replace the random faults by a function from the links (E, 2) and the round to a mask."""

    def begin(self, model, links, agents, seed):
        self.at = lambda time: ~is_down(links, time)
        self.is_up = lambda link, time: self.at(time)[link]

    monkeypatch.setattr(LinkStates, "__init__", begin)


@pytest.mark.parametrize("links", FAULTS)
@pytest.mark.parametrize("name", FITS)
def test_faults_change_the_costs_and_not_one_bit_of_the_iterates(name, links):
    perfect, faulty = perfect_fit(name), fit(name, links=links)
    assert perfect.settings["supports"] == (name == "supports")
    assert (faulty.status, faulty.x.tolist()) == ("converged", perfect.x.tolist())
    assert faulty.history["objective"].tolist() == perfect.history["objective"].tolist()
    assert faulty.monitor_bytes == perfect.monitor_bytes
    assert faulty.bytes > perfect.bytes
    assert faulty.lost_messages >= faulty.repeated_messages
    assert faulty.history["lost_messages"][-1] == faulty.summary()["lost_messages"]
    assert (perfect.lost_messages, perfect.repeated_messages) == (0, 0)


@pytest.mark.parametrize("mixing", ["tree", "push-sum"])
@pytest.mark.parametrize(
    "graph",
    ["directed-ring", "exponential", random_digraph(7, 0), leaky_chain(7)],
    ids=["ring", "exponential", "random", "chain"],
)
@pytest.mark.parametrize("name", ["newton", "lbfgs", "compressed"])
def test_a_directed_graph_gives_scikit_learns_fit(name, graph, mixing):
    result = fit(name, graph=graph, mixing=mixing, l2=0.01)
    peer = LogisticRegression(C=1 / 1.6, solver="newton-cholesky", tol=1e-12).fit(NARROW, LABELS)
    assert (result.status, result.settings["mixing"]) == ("converged", mixing)
    assert_allclose(result.margins(NARROW), peer.decision_function(NARROW), atol=1e-6)


@pytest.mark.parametrize("mixing", ["tree", "chebyshev"])
@pytest.mark.parametrize("name", ["lasso", "supports"])
def test_a_lasso_and_a_wide_fit_do_not_mind_the_arrows(name, mixing):
    two_way, one_way = perfect_fit(name), fit(name, graph=random_digraph(7, 1), mixing=mixing)
    assert one_way.status == "converged"
    assert_allclose(one_way.x, two_way.x, atol=1e-5)
    if name == "lasso":
        assert (one_way.x == 0).tolist() == (two_way.x == 0).tolist()


@pytest.mark.parametrize("seed", range(3, 9))
def test_push_sum_holds_a_fit_whose_hessian_is_singular(seed):
    random = np.random.default_rng(seed)
    features = random.standard_normal((400, 3))
    labels = np.digitize(features @ random.normal(0, 0.6, 3) + random.logistic(size=400), [-1, 1])
    how = {"loss": "softmax", "l2": 0, "intercept": True, "partition": "by-label"}
    result = mpiopt.fit(features, labels, graph=random_digraph(5, seed), mixing="push-sum", **how)
    peer = LogisticRegression(C=np.inf, tol=1e-12, max_iter=1000).fit(features, labels)
    assert result.status == "converged"
    assert_allclose(result.predict_proba(features), peer.predict_proba(features), atol=1e-6)


@pytest.mark.parametrize("links", FAULTS)
@pytest.mark.parametrize("graph", ["directed-ring", "exponential", "path", "star"])
def test_faults_on_graphs_without_spare_or_return_links(graph, links):
    result = solve(graph=graph, links=links)
    assert result.status == "converged"
    assert_allclose(result.x, BEST, atol=1e-7)


def test_a_fifth_of_drops_costs_at_most_twice_the_bytes_and_four_times_the_rounds():
    for seed, problem in enumerate(load_problems(shared("reference/disgrem.h5")).values()):
        perfect, lossy = (
            mpiopt.solve(problem.objectives, problem.runs[0].x0, seed=seed, links=links)
            for links in (None, "drop:0.2")
        )
        assert 1.25 * perfect.bytes < lossy.bytes <= 2 * perfect.bytes
        assert perfect.rounds < lossy.rounds <= 4 * perfect.rounds


def test_links_that_never_lose_add_two_headers_to_each_message(monkeypatch):
    script(monkeypatch, lambda links, time: np.zeros(len(links), bool))
    perfect, acknowledged = solve(), solve(links="drop:0.5")
    messages = 2 * 7 * (perfect.iterations + 1)
    assert acknowledged.rounds == perfect.rounds
    # A bulky message has a second acknowledgement.
    assert 4 * messages < acknowledged.bytes - perfect.bytes <= 6 * messages


@pytest.mark.parametrize("graph", ["directed-ring", "exponential", "path"])
@pytest.mark.parametrize("name", ["newton", "compressed", "supports"])
def test_links_that_happen_to_lose_nothing_take_the_usual_rounds(name, graph):
    assert fit(name, graph=graph, links="drop:1e-12").rounds == fit(name, graph=graph).rounds


@pytest.mark.parametrize("links", ["outage:0.5:1", "outage:0.9:9", "drop:0.7"])
@pytest.mark.parametrize("graph", ["path", "directed-ring"])
def test_links_that_flicker_are_enough(graph, links):
    assert solve(graph=graph, links=links).status == "converged"


def test_a_graph_that_is_only_lossy_is_not_called_split():
    result = solve(links="drop:0.997")
    assert (result.status, result.parts) == ("disconnected", (tuple(range(8)),))
    assert "its links carry too little" in result.message


def test_the_tree_goes_around_links_that_stay_down(monkeypatch):
    (layout,) = lay_out(build_graph("ring", 8), 1)
    broken = layout.in_tree.edges[0]
    script(monkeypatch, lambda links, time: np.isin(links, broken).all(axis=1))
    result = solve(graph="ring", links="outage:0.1:inf")
    assert result.x.tolist() == solve(graph="ring").x.tolist()
    # Each direction finds its detour once, and later messages are not repeated.
    assert result.history["repeated_messages"][0] == result.repeated_messages > 0


@pytest.mark.parametrize("absent", range(8))
def test_waiting_for_any_agent_the_root_too_costs_little_more_than_its_absence(absent, monkeypatch):
    script(monkeypatch, lambda links, time: (links == absent).any(axis=1) & (6 <= time < 506))
    perfect, waiting = solve(), solve(links="churn:0.1:500")
    assert waiting.x.tolist() == perfect.x.tolist()
    assert 500 < waiting.rounds <= perfect.rounds + 500 + 30


def split_from(start):
    return lambda links, time: ((links < 3).sum(axis=1) == 1) & (time >= start)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_split_ends_at_the_last_whole_iterate_which_can_be_finished(
    name, share, monkeypatch, tmp_path
):
    perfect = perfect_fit(name)
    script(monkeypatch, split_from(share * perfect.rounds))
    output = tmp_path / "run.h5"
    result = fit(name, links="outage:0.1:inf", graph="erdos-renyi", output=output)
    assert result.status == "disconnected"
    assert (result.iterations > 0) == (share > 0)
    assert result.history["iteration"].tolist() == list(range(result.iterations + 1))
    assert result.objective == pytest.approx(perfect.history["objective"][result.iterations])
    assert result.rounds >= 10_000
    assert all(len({agent < 3 for agent in part}) == 1 for part in result.parts)
    assert sorted(agent for part in result.parts for agent in part) == list(range(7))

    stored = mpiopt.load(output)
    assert (stored.summary(), stored.message) == (result.summary(), result.message)
    again = fit(name, links="outage:0.1:inf", output=output, resume=True)
    assert (again.status, again.bytes) == ("disconnected", result.bytes)
    for other in {"links": "drop:0.1"}, {"seed": 1}, {"l2": 0.5}:
        with pytest.raises(mpiopt.InputError, match="cannot resume"):
            fit(name, output=output, resume=True, **other)
    finished = fit(name, output=output, resume=True)
    assert finished.lost_messages == result.lost_messages and finished.bytes > result.bytes
    assert (finished.status, finished.x.tolist()) == ("converged", perfect.x.tolist())


def test_the_parts_are_those_that_the_faults_leave():
    pairs = build_graph("erdos-renyi", 8).links
    left = nx.empty_graph(8)
    left.add_edges_from(
        pairs[LinkStates(parse_links("outage:0.7:inf"), pairs, 8, 0).at(0)].tolist()
    )
    result = solve(links="outage:0.7:inf")
    assert set(map(frozenset, result.parts)) == set(map(frozenset, nx.connected_components(left)))
    assert f"split into {len(result.parts)} parts" in result.message
    assert result.summary()["parts"] == list(map(list, result.parts))


@pytest.mark.parametrize(
    ("share", "intercept"), [(0, False), (0, True), (0.005, True), (0.6, True), (0.995, True)]
)
def test_a_split_during_cross_validation_keeps_the_finished_paths(
    share, intercept, monkeypatch, tmp_path
):
    how = {"l2": "cv", "folds": 2, "agents": 4, "intercept": intercept}
    perfect = perfect_fit("newton", **how)
    script(monkeypatch, split_from(share * perfect.rounds))
    how |= {"output": tmp_path / "run.h5", "resume": True}
    split = fit("newton", links="outage:0.1:inf", **how)
    assert split.status == "disconnected" and len(split.parts) > 1
    assert fit("newton", links="outage:0.1:inf", **how).summary() == split.summary()
    for other in {"links": "drop:0.1"}, {"graph": "star"}, {"method": "tracked-lbfgs"}:
        with pytest.raises(mpiopt.InputError, match="cannot resume"):
            fit("newton", **how, **other)

    finished = fit("newton", **how)
    assert finished.model["path_loss"].tolist() == perfect.model["path_loss"].tolist()
    assert finished.x.tolist() == perfect.x.tolist()
    assert finished.lost_messages == split.lost_messages
    if share > 0.5:
        assert 0 < finished.rounds - split.rounds < 0.8 * perfect.rounds


def test_cross_validation_meets_one_run_of_faults_also_across_a_resume(tmp_path):
    how = {"l2": "cv", "folds": 2, "agents": 4, "intercept": True}
    perfect = perfect_fit("newton", **how)
    unbroken = fit("newton", links="outage:0.2:20", **how)
    assert unbroken.model["path_loss"].tolist() == perfect.model["path_loss"].tolist()
    how |= {"links": "outage:0.2:20", "output": tmp_path / "run.h5", "resume": True}
    assert fit("newton", max_time=0, **how).status == "max_time"
    assert_same_run(fit("newton", **how), unbroken)


@pytest.mark.parametrize(
    ("name", "links"),
    [("newton", "outage:0.3:200"), ("chebyshev", "churn:0.1:5"), ("supports", "drop:0.4")],
)
def test_a_run_resumed_at_every_iteration_is_the_unbroken_one(name, links, tmp_path):
    how = {"links": links, "tol": 0}
    for iterations in range(5):
        resumed = fit(name, max_iter=iterations, output=tmp_path / "run.h5", resume=True, **how)
    unbroken = fit(name, max_iter=4, **how)
    assert (resumed.x.tolist(), resumed.bytes) == (unbroken.x.tolist(), unbroken.bytes)
    for column in "bytes", "rounds", "lost_messages", "repeated_messages":
        assert resumed.history[column].tolist() == unbroken.history[column].tolist()


@pytest.mark.parametrize(("then", "now"), [(None, "drop:0.2"), ("drop:0.2", None)])
def test_a_resume_refuses_other_faults(then, now, tmp_path):
    solve(links=then, max_iter=1, output=tmp_path / "run.h5")
    with pytest.raises(mpiopt.InputError, match=f"links was {then!r} and is now {now!r}"):
        solve(links=now, output=tmp_path / "run.h5", resume=True)


def test_watching_a_run_does_not_change_its_faults():
    plain = solve(links="drop:0.3")
    assert_same_run(solve(links="drop:0.3", callback=lambda progress: None), plain)
    assert (
        solve(links="drop:0.3", graph="ring", seed=1).bytes
        != solve(links="drop:0.3", graph="ring").bytes
    )


def test_each_solve_of_a_session_is_the_one_that_solve_gives():
    with mpiopt.Session(agents=8, links="drop:0.2") as session:
        for keywords in {}, {"links": None}, {"links": "churn:0.2:9"}, {}:
            for mixing in "tree", "chebyshev":
                how = {"mixing": mixing, "max_iter": 1, **keywords}
                found = session.solve(OBJECTIVES, np.zeros(5), **how)
                assert_same_run(found, solve(**{"links": "drop:0.2", **how}))


@dataclass(frozen=True)
class State:
    x: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class Average(mpiopt.Method):
    pushes: bool

    def init(self, context, x):
        return State(x, np.ones((len(x), 1)))

    def step(self, context, state, iteration):
        if not self.pushes:
            return State(context.mix(state.x), state.weight)
        share = np.hstack([state.x * state.weight, state.weight])
        share /= 1 + context.out_degrees[:, None]
        held = share + context.neighbour_sum(share)
        return State(held[:, :-1] / held[:, -1:], held[:, -1:])


def test_a_users_method_gets_the_mean_on_a_directed_graph_or_is_refused():
    starts = np.random.default_rng(1).normal(size=(8, 5))
    for pushes, graph in (False, "exponential"), (True, leaky_chain(8)):
        how = {"method": Average(pushes), "graph": graph, "tol": 0, "max_iter": 150}
        assert_allclose(mpiopt.solve(OBJECTIVES, starts, **how).x, starts.mean(axis=0), atol=1e-12)
    with pytest.raises(mpiopt.InputError, match=r"Average.step.*context.mix needs two-way links"):
        solve(method=Average(False), graph=leaky_chain(8))
