"""What the ranks of `test_links_on_ranks.py` run. Rank 0 prints what they found, as JSON."""

import json
import sys
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
from mpi4py import MPI

import mpiopt
from mpiopt.network.transport.recording import recorded
from mpiopt.solver.loop import Loop
from mpiopt.testing.checks import logistic_shard
from tests.support import ROOT
from tests.support.digraphs import random_digraph
from tests.support.wide_designs import word_counts

AGENTS = 5
DIRECTED = random_digraph(AGENTS, seed=2)
OWN = f"{ROOT}/examples/own_method.py:GradientTracking"
CASES = {
    "tree": {"graph": "directed-ring"},
    "push-sum": {"graph": DIRECTED, "mixing": "chebyshev", "max_iter": 1},
    "push-pull": {"graph": DIRECTED, "method": "push-pull", "links": "drop:0.2"},
    "own method": {"graph": "directed-ring", "method": OWN, "links": "drop:0.2"},
    "answers go round": {"graph": "directed-ring", "links": "drop:0.3"},
    "one-way detours": {"graph": "exponential", "links": "outage:0.3:60"},
    "detours": {"graph": "ring", "links": "outage:0.2:60"},
    "chebyshev": {"graph": "ring", "links": "drop:0.3", "mixing": "chebyshev", "max_iter": 1},
    "silent agents": {"graph": "ring", "links": "churn:0.2:5", "method": "adadqn"},
    "supports": {"graph": "ring", "links": "outage:0.2:60", "wide": True},
    "split": {"graph": "ring", "links": "churn:0.5:inf"},
}


def solve(comm, wide=False, **keywords):
    keywords = {"max_iter": 6, "agents": AGENTS, "comm": comm, **keywords}
    if not wide:
        return mpiopt.solve(logistic_shard, np.zeros(5), **keywords)
    rows = word_counts(np.random.default_rng(0), 20 * AGENTS, 250)
    sites = np.repeat(np.arange(AGENTS), 20)
    own = slice(None) if comm.size == 1 else sites == comm.rank
    labels = (np.arange(len(rows)) % 3 == 0)[own]
    keywords |= {"method": "tracked-lbfgs", "sites": sites if comm.size == 1 else None}
    return mpiopt.fit(rows[own], labels, l2=0.1, **keywords)


def course(result):
    columns = {name: each.tolist() for name, each in result.history.items() if name != "seconds"}
    return [result.status, result.x.tolist(), result.parts, repr(columns)]


def watched(case, output):
    """Run with an agent on each rank, and note what MPI is given."""
    world = MPI.COMM_WORLD
    calls, marks = [], []

    def mark(*_):
        marks.append(len(calls))

    with recorded(world, calls) as comm:
        if case.get("wide"):
            # A callback would have the whole x gathered.
            with patch.object(Loop, "_show", mark):
                result = solve(comm, output=output, **case)
        else:
            result = solve(comm, callback=mark, output=output, **case)
    sent = Counter()
    for call in calls:
        if call.name in ("Isend", "Send_init"):
            sent[f"{world.rank} {call.peer}"] += call.sent
    iterating = calls[marks[0] : marks[-1]] if marks else []
    # Iprobe only listens for an alarm.
    others = {call.name for call in iterating if call.peer is None} - {"Iprobe"}
    found = {
        "sent": {pair: size for each in world.allgather(sent) for pair, size in each.items()},
        "collectives": sorted(set().union(*world.allgather(others))),
        "monitor_bytes": result.monitor_bytes,
        "bytes": result.bytes,
        "lost": result.lost_messages,
    }
    with h5py.File(output, locking=False) as file:
        pairs = (f"{sender} {receiver}" for sender, receiver in file["graph/edges"])
        found["ledger"] = dict(zip(pairs, file["edge_bytes"][()].tolist(), strict=True))
    return result, found


def main(folder):
    world = MPI.COMM_WORLD
    # Ranks 0 and 1 share the agents in blocks, while each of the others has them all.
    group = world.Split(max(world.rank, 1))
    report = {}
    for name, case in CASES.items():
        result, found = watched(case, folder / f"{name}.h5")
        again = None
        if world.rank == 2 or (world.rank < 2 and not case.get("wide")):
            again = course(solve(group, **case))
        courses = [each for each in world.allgather(again) if each]
        report[name] = found | {"is_same": [each == course(result) for each in courses]}
    if world.rank == 0:
        print(json.dumps(report))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
