"""A rank's share of the CPUs, on hosts that are made up."""

import math
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiopt.system import control_groups
from mpiopt.system.cpus import as_ranges, cpus_given, crowding, share_of_cpus

ALL = frozenset(range(16))


@pytest.fixture(autouse=True)
def a_host_of_16_cpus(monkeypatch, launched_with):
    launched_with({})
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: ALL)
    monkeypatch.setattr(os, "cpu_count", lambda: 16)


def write(root, files):
    """Write control groups' `files`, of which "own" lists the process's memberships."""
    for name, text in files.items():
        path = root / ("proc/self/cgroup" if name == "own" else f"sys/fs/cgroup/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")


@pytest.mark.parametrize(
    ("variables", "own", "in_communicator", "threads"),
    [
        ({}, ALL, 4, 4),
        ({"MPI_LOCALNRANKS": 8}, ALL, 2, 2),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": 4}, frozenset(range(4)), 1, 4),
        ({"MPI_LOCALNRANKS": 4, "SLURM_JOB_CPUS_PER_NODE": "8(x2)"}, frozenset(range(8)), 1, 2),
        ({"MPI_LOCALNRANKS": 40}, ALL, 1, 1),
    ],
)
def test_ranks_of_other_communicators_count(
    launched_with, variables, own, in_communicator, threads
):
    launched_with(variables)
    assert share_of_cpus(own, [own] * in_communicator, math.inf) == threads


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({"own": "0::/", "cpu.max": "400000 100000"}, 2),
        ({"own": "0::/", "cpu.max": "max 100000"}, 8),
        ({"own": "0::/pod/box", "pod/cpu.max": "50000 100000", "pod/box/cpu.max": "max 100000"}, 1),
        *(
            (
                {
                    "own": "5:cpuset:/\n4:cpu,cpuacct:/docker/a1",
                    "cpu,cpuacct/cpu.cfs_quota_us": quota,
                    "cpu,cpuacct/cpu.cfs_period_us": "100000",
                },
                threads,
            )
            for quota, threads in [("600000", 3), ("-1", 8)]
        ),
    ],
)
def test_two_ranks_share_a_quota(tmp_path, files, threads):
    write(tmp_path, files)
    assert share_of_cpus(ALL, [ALL, ALL], control_groups.cpu_quota(tmp_path)) == threads


def test_the_least_memory_limit_among_the_ancestors_binds(tmp_path):
    limits = {"job/memory.max": "1000", "job/step/memory.max": "max", "memory.max": "5000"}
    write(tmp_path, {"own": "0::/job/step", **limits})
    assert control_groups.memory_limit(tmp_path) == 1000


def test_crowding_is_ranks_that_take_turns_while_cpus_idle(launched_with):
    launched_with({"SLURM_JOB_CPUS_PER_NODE": "4", "SLURM_CPUS_ON_NODE": 1})
    one = frozenset([3])
    assert "4 ranks share 1 CPU (3), although the job was given 4" in crowding([one] * 4, 4)
    assert cpus_given() == 4
    assert crowding([one], 4) is None
    assert crowding([frozenset([cpu]) for cpu in range(2)], 4) is None
    assert crowding([frozenset(range(4))] * 8, 4) is None
    assert crowding([one] * 4, None) is None


@given(st.frozensets(st.integers(0, 30), min_size=1))
def test_ranges_list_each_number_once(numbers):
    ends = [[int(end) for end in part.split("-")] for part in as_ranges(numbers).split(",")]
    assert [n for pair in ends for n in range(pair[0], pair[-1] + 1)] == sorted(numbers)
