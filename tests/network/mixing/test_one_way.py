"""The mixers on directed graphs, against plain sums."""

from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiopt.network.graphs.sources import build_graph
from mpiopt.network.mixing.codecs import Plain, Singles
from mpiopt.network.mixing.mixers import mixer_class
from mpiopt.network.transport.network import Network
from mpiopt.network.transport.world import World
from tests.support.digraphs import leaky_chain, random_digraph

graphs = st.one_of(
    st.builds(random_digraph, st.integers(5, 14), st.integers(0, 999)),
    st.builds(leaky_chain, st.integers(3, 14)),
).map(lambda links: build_graph(links, None))


@contextmanager
def mixing(name, graph):
    with World() as world:
        yield mixer_class(name)(Network(world, graph))


def draws(graph):
    return np.random.default_rng(graph.agents).standard_normal((graph.agents, 3))


@given(graphs)
def test_the_trees_bring_everyone_the_mean_over_two_links_an_agent(graph):
    values = draws(graph)
    with mixing("tree", graph) as mixer:
        mixed = mixer.mix(values)
    np.testing.assert_allclose(mixed, np.tile(values.mean(axis=0), (len(values), 1)), atol=1e-15)
    assert mixer.network.ledger.edge_bytes.sum() == 2 * (graph.agents - 1) * values[0].nbytes


@given(graphs, st.sampled_from([1e-2, 1e-6]))
def test_push_sum_keeps_the_sum_and_gives_every_agent_the_mean(graph, accuracy):
    values = draws(graph)
    with mixing("push-sum", graph) as mixer:
        held = mixer.sum(values, Singles(3) if accuracy > 1e-3 else Plain(3), accuracy)
    np.testing.assert_allclose(held.sum(axis=0), values.sum(axis=0), atol=1e-13)
    assert abs(mixer.share * held - values.mean(axis=0)).max() < accuracy * np.linalg.norm(values)


@given(graphs)
def test_push_sum_brings_rows_together_however_large_they_are(graph):
    values = 1e6 + draws(graph)
    with mixing("push-sum", graph) as mixer:
        header, rows = mixer.broadcast(np.eye(graph.agents), values, Singles(3), 1e-3)
    assert (header == 1).all()
    assert np.ptp(rows, axis=0).max() < 1e-2
    assert (values.min(axis=0) <= rows).all() and (rows <= values.max(axis=0)).all()


def test_a_directed_ring_mixes_at_the_rate_of_its_second_eigenvalue():
    with mixing("push-sum", build_graph("directed-ring", 10)) as mixer:
        assert mixer.keeps_mean
        assert mixer.contraction() == pytest.approx(np.cos(np.pi / 10), rel=1e-4)
