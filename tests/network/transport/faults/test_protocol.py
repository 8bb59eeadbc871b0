"""One message under scripted faults."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpiopt.network.graphs.sources import build_graph
from mpiopt.network.transport.faults.models import LinkStates, parse_links
from mpiopt.network.transport.faults.paths import Paths
from mpiopt.network.transport.faults.protocol import NEVER, PATIENCE, Delivery, Kind


def paths_of(family, agents, seed=0):
    return Paths(build_graph(family, agents, seed=seed).links, agents)


def deliver(paths, is_lost, start=0, **more):
    """Send from agent 0 to agent 1. `is_lost` takes a packet's sender, receiver and round."""
    (link,) = paths.index(np.array([[0, 1]]))

    def is_up(link, time):
        return not is_lost(*paths.links[link], time)

    return Delivery(paths, is_up, link, start, **more)


def story(paths, delivery, kinds=tuple(Kind)):
    packets = (packet for packet in delivery.packets if packet.kind in kinds)
    return [(each.time, each.kind.name, *paths.links[each.link].tolist()) for each in packets]


def cut(*agents):
    return lambda sender, receiver, time: {sender, receiver} == set(agents)


def test_a_sound_link_takes_one_copy_and_one_acknowledgement():
    ring = paths_of("ring", 5)
    delivery = deliver(ring, lambda *_: False, start=7)
    assert story(ring, delivery) == [(7, "DATA", 0, 1), (8, "ACK", 1, 0)]
    assert (delivery.arrival, delivery.copies) == (8, 1)


def test_the_sender_cannot_tell_a_lost_message_from_a_lost_acknowledgement():
    ring = paths_of("ring", 5)
    data_lost = deliver(ring, lambda sender, _, time: sender == 0 and time < 30)
    answers_lost = deliver(ring, lambda _, receiver, time: receiver == 0 and time < 30)

    def sent_early(delivery):
        return [entry for entry in story(ring, delivery) if entry[2] == 0 and entry[0] < 30]

    assert len(sent_early(data_lost)) > 8
    assert sent_early(data_lost) == sent_early(answers_lost)
    assert answers_lost.arrival == 1 and data_lost.arrival > 30


def test_a_bulky_message_is_not_repeated_for_one_lost_acknowledgement():
    ring = paths_of("ring", 5)
    copies = [
        deliver(ring, lambda _, __, time: time == 1, is_bulky=is_bulky).copies
        for is_bulky in (False, True)
    ]
    assert copies == [2, 1]


def test_a_detour_is_found_kept_and_left_once_the_link_is_back():
    ring = paths_of("ring", 5)
    around = [(0, 4), (4, 3), (3, 2), (2, 1)]

    def hops(delivery):
        return [entry[2:] for entry in story(ring, delivery, [Kind.DATA])]

    first = deliver(ring, cut(0, 1))
    assert hops(first) == [(0, 1)] * 5 + around
    second = deliver(ring, cut(0, 1), start=100, detour=first.detour)
    assert hops(second) == around and second.arrival == 104
    third = deliver(ring, lambda *_: False, start=200, detour=second.detour)
    fourth = deliver(ring, lambda *_: False, start=300, detour=third.detour)
    assert hops(third) == around and hops(fourth) == [(0, 1)]


def test_a_detour_is_not_used_before_its_sender_has_heard_of_it():
    ring = paths_of("ring", 5)
    first = deliver(ring, cut(0, 1))
    early = deliver(ring, cut(0, 1), start=2, detour=first.detour)
    assert story(ring, early)[0] == (2, "DATA", 0, 1)


def test_the_answer_over_a_one_way_link_goes_round_along_the_arrows():
    ring = paths_of("directed-ring", 4)
    delivery = deliver(ring, lambda *_: False)
    assert delivery.copies == 1
    assert {entry[2:] for entry in story(ring, delivery, [Kind.ACK])} == {(1, 2), (2, 3), (3, 0)}


@pytest.mark.parametrize("away", [20, 300, 9000])
def test_an_absent_receiver_is_served_soon_after_it_returns(away):
    delivery = deliver(paths_of("complete", 5), lambda *link: 1 in link[:2] and link[2] < away)
    assert away < delivery.arrival <= away + 21
    assert delivery.copies == 6


@settings(max_examples=150)
@given(st.sampled_from(["erdos-renyi", "torus", "exponential"]), st.integers(0, 10**6))
def test_a_message_arrives_if_there_is_a_way_there_and_back(family, seed):
    paths = paths_of(family, 12, seed)
    random = np.random.default_rng(seed)
    is_up = random.random(len(paths.links)) < 0.5
    link = int(random.choice(np.flatnonzero(~is_up)))
    left = nx.empty_graph(12, nx.DiGraph)
    left.add_edges_from(paths.links[is_up].tolist())
    sender, receiver = paths.links[link].tolist()

    delivery = Delivery(paths, lambda link, time: is_up[link], link, 0)
    if nx.has_path(left, sender, receiver) and nx.has_path(left, receiver, sender):
        assert delivery.arrival < PATIENCE
    else:
        assert delivery.arrival == NEVER and delivery.now >= PATIENCE
    assert set(map(frozenset, paths.parts(is_up))) == set(
        map(frozenset, nx.strongly_connected_components(left))
    )


@given(
    st.sampled_from(["ring", "erdos-renyi", "directed-ring", "exponential"]),
    st.sampled_from(["drop:0.6", "outage:0.4:30", "churn:0.3:30"]),
    st.integers(0, 10**6),
)
def test_no_agent_passes_on_or_acknowledges_what_has_not_reached_it(family, faults, seed):
    paths = paths_of(family, 8, seed)
    states = LinkStates(parse_links(faults), paths.links, 8, seed)
    link = seed % len(paths.links)
    sender, receiver = paths.links[link].tolist()
    delivery = Delivery(paths, states.is_up, link, 0)

    since = {(sender, Kind.DATA): 0, (sender, Kind.PROBE): 0}
    for packet in sorted(delivery.packets, key=lambda packet: packet.time):
        source, target = paths.links[packet.link].tolist()
        cause = packet.kind
        if source == receiver:
            cause = {Kind.ACK: Kind.DATA, Kind.NACK: Kind.PROBE}[packet.kind]
        assert since[source, cause] <= packet.time
        assert packet.arrives == states.is_up(packet.link, packet.time)
        if packet.arrives:
            since.setdefault((target, packet.kind), packet.time + 1)
    assert delivery.arrival == since[receiver, Kind.DATA]


@pytest.mark.parametrize("period", [2, 3, 10])
@pytest.mark.parametrize("start", [0, 1])
def test_a_link_that_is_up_for_single_rounds_delivers_or_is_given_up(period, start):
    delivery = deliver(paths_of("path", 2), lambda *link: link[2] % period > 0, start)
    assert delivery.now < 11 * PATIENCE
    assert delivery.arrival < 100 or period > 2


def test_a_sender_that_hears_only_refusals_gives_up_in_the_end(monkeypatch):
    send = Delivery._transmit

    def without_data(self, link, time, kind, hops, is_routed):
        return kind != Kind.DATA and send(self, link, time, kind, hops, is_routed)

    monkeypatch.setattr(Delivery, "_transmit", without_data)
    delivery = deliver(paths_of("path", 2), lambda *_: False)
    assert delivery.arrival == NEVER and delivery.now < 11 * PATIENCE
