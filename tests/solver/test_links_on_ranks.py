"""One-way and faulty links on real ranks, with every call of MPI recorded."""

import json
from pathlib import Path

import pytest

from tests.support import python, run, summary

pytestmark = pytest.mark.launches


def test_all_messages_follow_the_arrows_and_are_counted_alike_on_any_ranks(tmp_path):
    done = python(Path(__file__).with_name("links_on_ranks.py"), tmp_path, ranks=5)
    for name, found in json.loads(done.stdout).items():
        sent, ledger = found["sent"], found["ledger"]
        assert sent.keys() <= ledger.keys(), name
        assert found["collectives"] == [], name
        assert sum(ledger.values()) == found["bytes"], name
        of_monitor = [sent.get(link, 0) - ledger[link] for link in ledger]
        assert min(of_monitor) >= 0 and sum(of_monitor) == found["monitor_bytes"], name
        # The monitor keeps to the trees, so on all other links the ledger is all that was sent.
        assert sum(map(bool, of_monitor)) <= 2 * 4, name
        assert (found["lost"] > 0) == (name not in ("tree", "push-sum")), name
        assert found["is_same"] and all(found["is_same"]), name


def test_a_run_resumed_on_other_ranks_meets_the_same_faults(tmp_path):
    words = ["--agents", 7, "--links", "outage:0.3:100", "--problem", "huber", "--dimension", 5]
    unbroken = summary(*words)
    words += ["--output", tmp_path / "run.h5", "--resume"]
    run(*words, "--max-iter", 2, ranks=2, code=3)
    resumed = summary(*words, ranks=3)
    for key in "x", "bytes", "rounds", "lost_messages", "repeated_messages":
        assert resumed[key] == unbroken[key], key


def test_a_split_is_reported_once_with_its_parts():
    done = run("--agents", 4, "--graph", "ring", "--links", "drop:1", "--json", ranks=3, code=3)
    assert json.loads(done.stdout)["parts"] == [[0], [1], [2], [3]]
    assert done.stderr.count("disconnected: the graph is split into 4 parts, {0}, {1}") == 1
