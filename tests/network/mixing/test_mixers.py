from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiopt.errors import InputError
from mpiopt.network.graphs.graph import spectrum_of
from mpiopt.network.graphs.sources import build_graph
from mpiopt.network.mixing.codecs import Plain, Singles
from mpiopt.network.mixing.mixers import mixer_class
from mpiopt.network.transport.network import Network
from mpiopt.network.transport.world import World

graphs = st.builds(
    lambda family, agents, seed: build_graph(family, agents, seed=seed),
    st.sampled_from(["erdos-renyi", "geometric", "ring", "path", "star", "grid", "complete"]),
    st.integers(1, 14),
    st.integers(0, 99),
)
mixers = st.sampled_from(["gossip", "chebyshev", "tree"])


@contextmanager
def mixing(name, graph):
    with World() as world:
        yield mixer_class(name)(Network(world, graph))


def draws(graph, width=3):
    return np.random.default_rng(graph.agents).standard_normal((graph.agents, width))


def disagreement(values):
    return np.linalg.norm(values - values.mean(axis=0))


@given(graphs, st.integers(0, 5))
def test_gossip_is_a_power_of_w_and_is_counted_on_every_edge(graph, depth):
    values, weights = draws(graph), graph.weights.toarray()
    with mixing("gossip", graph) as mixer:
        mixed = mixer.mix(values, depth)
    np.testing.assert_allclose(mixed, np.linalg.matrix_power(weights, depth) @ values, atol=1e-14)
    ledger = mixer.network.ledger
    assert ledger.rounds == depth
    assert ledger.edge_bytes.tolist() == [24 * depth] * (graph.weights.nnz - graph.agents)


@given(graphs, mixers, st.integers(1, 12))
def test_mixing_keeps_the_mean_and_contracts_as_it_says(graph, name, depth):
    values = draws(graph)
    with mixing(name, graph) as mixer:
        mixed, rate = mixer.mix(values, depth), mixer.contraction(depth)
    np.testing.assert_allclose(mixed.mean(axis=0), values.mean(axis=0), atol=1e-12)
    assert disagreement(mixed) <= rate * disagreement(values) + 1e-11
    assert rate <= spectrum_of(graph.weights).contraction ** depth + 1e-12


@given(graphs, mixers)
def test_a_sum_of_rounded_messages_keeps_the_total(graph, name):
    values = draws(graph)
    with mixing(name, graph) as mixer:
        held = mixer.sum(values, Singles(3), 1e-3)
    np.testing.assert_allclose(held.sum(axis=0), values.sum(axis=0), atol=1e-12)
    error = mixer.share * held[mixer.roots] - values.mean(axis=0)
    assert np.linalg.norm(error) <= 1e-3 * disagreement(values) + 1e-6


@given(graphs, mixers)
def test_all_agents_get_the_same_maximum(graph, name):
    values = draws(graph).astype(np.float32).astype(float)
    with mixing(name, graph) as mixer:
        own = values[mixer.roots]
        header, _ = mixer.broadcast(own, own, Plain(3), 0.5)
        assert (mixer.maximum(values) == values.max(axis=0)).all()
    assert (header == own.max(axis=0)).all()


@pytest.mark.parametrize(("family", "agents", "rounds"), [("star", 32, 2), ("ring", 10, 5)])
def test_the_exact_polynomial_is_used_where_it_is_shorter(family, agents, rounds):
    graph = build_graph(family, agents)
    with mixing("chebyshev", graph) as mixer:
        assert disagreement(mixer.sum(draws(graph), Plain(3), 1e-9)) < 1e-9
    assert mixer.network.ledger.rounds == rounds


def test_named_weights_are_kept():
    graph = build_graph("geometric", 12, seed=3, weights="metropolis")
    with mixing("chebyshev", graph) as mixer:
        polynomial = mixer.mix(np.eye(12))
    weights = graph.weights.toarray()
    np.testing.assert_allclose(polynomial @ weights, weights @ polynomial, atol=1e-13)


@given(graphs, mixers)
def test_a_broadcast_brings_everyone_the_roots_mean(graph, name):
    with mixing(name, graph) as mixer:
        rows = draws(graph)[mixer.roots]
        _, received = mixer.broadcast(rows[:, :1], rows, Plain(3), 1e-3)
    assert received.shape == (graph.agents, 3)
    assert np.linalg.norm(received - rows.mean(axis=0)) <= 1e-3 * disagreement(rows) + 1e-11


@given(graphs, st.sampled_from(["gossip", "chebyshev"]))
def test_a_rounded_broadcast_is_as_exact_as_the_rows_agree_and_sends_less(graph, name):
    rows = 1e3 + 1e-6 * draws(graph, 20)
    header = np.arange(graph.agents, dtype=float)[:, None]
    sent = []
    for codec in (Plain(20), Singles(20)):
        with mixing(name, graph) as mixer:
            agreed, received = mixer.broadcast(header, rows, codec, 1e-3, Plain(1, np.uint8))
        assert (agreed == graph.agents - 1).all()
        assert np.linalg.norm(received - rows.mean(axis=0)) <= 1e-3 * disagreement(rows) + 1e-10
        sent.append(mixer.network.ledger.edge_bytes.sum())
    assert sent[1] < 0.8 * sent[0] or mixer.network.ledger.rounds == 1


def test_an_unknown_mixer_gets_the_nearest():
    with pytest.raises(InputError, match="unknown `mixing` 'tre'; did you mean 'tree'"):
        mixer_class("tre")
