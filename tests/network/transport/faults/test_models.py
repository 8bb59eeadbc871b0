"""The option `links`, and the statistics of the faults that it names."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiopt.errors import InputError
from mpiopt.network.graphs.sources import build_graph
from mpiopt.network.transport.faults.models import LinkStates, parse_links

LINKS = build_graph("erdos-renyi", 10).links
REVERSE = [LINKS.tolist().index([receiver, sender]) for sender, receiver in LINKS.tolist()]


def down(text, rounds=20_000, seed=0):
    states = LinkStates(parse_links(text), LINKS, 10, seed)
    return ~np.array([states.at(time) for time in range(rounds)])


def mean_spell(is_down):
    return is_down[1:].sum() / (is_down[1:] & ~is_down[:-1]).sum()


@pytest.mark.parametrize(
    ("text", "spelt"),
    [
        ("drop:.20", "drop:0.2"),
        (" outage: 0.2 : 5e1", "outage:0.2:50"),
        ("churn:1:inf", "churn:1:inf"),
        ("outage:0.9:9", "outage:0.9:9"),
        ("none", "None"),
        ("drop:0", "None"),
        ("churn:0:50", "None"),
    ],
)
def test_faults_have_one_spelling(text, spelt):
    assert str(parse_links(text)) == spelt


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dorp:0.2", "did you mean 'drop'"),
        ("drop", "write drop:P"),
        ("outage:0.2", "write outage:P:L"),
        ("drop:0.1,churn:0.1:5", "a run takes one of"),
        ("drop:20", "from 0 to 1"),
        ("drop:20%", "such as 0.2"),
        ("drop:nan", "from 0 to 1"),
        ("churn:0.1:0.5", "rounds from 1"),
        ("outage:0.9:5", "spells of 9 or more"),
        (0.2, "must be a text"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_links(text)


@given(
    st.lists(st.sampled_from(["drop", "churn", "none", ":", ":", "0", ".5", "9", "e", "inf", "-"]))
)
def test_any_text_is_refused_or_reads_back_as_itself(pieces):
    with suppress(InputError):
        model = parse_links("".join(pieces))
        assert model is None or parse_links(str(model)) == model


def test_drops_are_independent_between_rounds_and_directions():
    lost = down("drop:0.2")
    assert lost.mean() == pytest.approx(0.2, abs=0.003)
    assert (lost[1:] & lost[:-1]).mean() == pytest.approx(0.04, abs=0.002)
    assert (lost & lost[:, REVERSE]).mean() == pytest.approx(0.04, abs=0.002)


@pytest.mark.parametrize(("share", "spell"), [(0.2, 50), (0.2, 1), (0.75, 4)])
def test_an_outage_has_its_share_and_spell_and_strikes_both_ways(share, spell):
    is_down = down(f"outage:{share}:{spell}")
    assert np.array_equal(is_down, is_down[:, REVERSE])
    assert is_down.mean() == pytest.approx(share, rel=0.08)
    assert mean_spell(is_down) == pytest.approx(spell, rel=0.08)


def test_churn_takes_down_all_links_of_an_agent_and_no_others():
    is_down = down("churn:0.1:20")
    is_cut_off = np.column_stack([is_down[:, LINKS[:, 0] == i].all(axis=1) for i in range(10)])
    assert np.array_equal(is_down, is_cut_off[:, LINKS].any(axis=2))
    assert is_down.mean() == pytest.approx(1 - 0.9**2, rel=0.1)


def test_endless_spells_start_at_their_share_and_never_change():
    runs = np.array([down("outage:0.3:inf", 300, seed) for seed in range(40)])
    assert (runs == runs[:, :1]).all()
    assert runs.mean() == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("text", ["drop:0.3", "outage:0.3:40", "churn:0.2:40"])
def test_a_round_does_not_depend_on_which_were_asked_for_before(text):
    in_order = down(text, 40_000, seed=3)
    states = LinkStates(parse_links(text), LINKS, 10, 3)
    # More blocks are visited than are kept, so some are drawn twice.
    for time in np.random.default_rng(0).integers(40_000, size=400):
        assert np.array_equal(~states.at(time), in_order[time])
        assert states.is_up(5, time) != in_order[time, 5]
    assert not np.array_equal(down(text, 500, seed=4), in_order[:500])
