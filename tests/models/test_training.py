"""Rows dealt out from one file, or read from one file an agent, on any number of ranks."""

import builtins
import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from mpiopt import InputError
from mpiopt.data.rows import Batch
from mpiopt.models.training import DataOptions, data_problem
from tests.data.support import fold, held, minimum, model_of, problem_of, write
from tests.support import ROOT, run, summary

MACHINES = ROOT / "examples" / "machines.csv"
HEADER, *LINES = MACHINES.read_text().splitlines(keepends=True)


def on_ranks(options, blocks):
    """Each block's problem, with a thread for each rank."""
    barrier, posted = threading.Barrier(len(blocks), timeout=30), [None] * len(blocks)

    def rank(index):
        def fold(summaries, merge):
            assert len(summaries) == len(blocks[index])
            posted[index] = summaries
            barrier.wait()
            merged = functools.reduce(merge, [item for part in posted for item in part])
            barrier.wait()
            return merged

        return data_problem(options, blocks[-1].stop, blocks[index], fold)

    with ThreadPoolExecutor(len(blocks)) as pool:
        return list(pool.map(rank, range(len(blocks))))


def sparse_file(folder):
    random = np.random.default_rng(0)
    lines = (
        f"{random.integers(2)} 1:{random.uniform(9, 10)} "
        f"{random.integers(2, 300)}:{random.random()}\n"
        for _ in range(700)
    )
    return write(folder, "".join(lines))


@pytest.mark.parametrize("partition", ["shuffle", "contiguous", "by-label"])
@pytest.mark.parametrize("kind", ["table", "libsvm"])
def test_an_agent_is_the_same_on_any_ranks(kind, partition, tmp_path):
    path = MACHINES if kind == "table" else sparse_file(tmp_path)
    options = DataOptions(path, scale="standard", intercept=True, partition=partition)
    (whole,) = on_ranks(options, [range(7)])
    parts = on_ranks(replace(options, block_bytes=1000), [range(1), range(1, 4), range(4, 7)])
    x = np.linspace(-1, 1, len(whole.x0))
    assert all(part.identity == whole.identity for part in parts)
    for one, other in zip(whole.objectives, [o for p in parts for o in p.objectives], strict=True):
        assert one.value(x) == other.value(x)
        np.testing.assert_array_equal(one.gradient(x), other.gradient(x))
        np.testing.assert_array_equal(one.hessian(x), other.hessian(x))


def test_the_ranks_share_the_pass_over_the_labels(tmp_path, monkeypatch):
    parsed, real = [], Batch.parse_all
    monkeypatch.setattr(Batch, "parse_all", lambda batch: parsed.append(batch.count) or real(batch))
    options = DataOptions(sparse_file(tmp_path), partition="by-label", block_bytes=1000)
    on_ranks(options, [range(1), range(1, 3), range(3, 4)])
    assert sum(parsed) == 700


def test_every_rank_names_the_first_fault(tmp_path):
    options = DataOptions(write(tmp_path, "1 1:1\n" + "0 1:x\n" * 8))
    for agent in range(3):
        with pytest.raises(InputError, match="line 2,"):
            data_problem(options, 3, range(agent, agent + 1), fold)


def test_partitions(tmp_path):
    labels = np.arange(20_003)[::-1]
    path = write(tmp_path, "".join(f"{label} 1:1\n" for label in labels))

    def deal(**options):
        return [
            o.targets.tolist() for o in problem_of(path, 7, loss="squares", **options).data_terms
        ]

    assert deal(partition="contiguous") == [part.tolist() for part in np.array_split(labels, 7)]
    assert deal(partition="by-label") == [p[::-1].tolist() for p in np.array_split(labels[::-1], 7)]
    shuffled = deal()
    assert sorted(np.concatenate(shuffled)) == sorted(labels)
    assert {len(part) for part in shuffled} == {2857, 2858}
    assert len({label % 7 for label in shuffled[0]}) == 7
    assert shuffled == deal() != deal(seed=1)


def test_identity_follows_the_content_not_the_path(tmp_path):
    text = MACHINES.read_text()
    identity = problem_of(MACHINES).identity
    assert problem_of(write(tmp_path, text.replace(",", "\t"))).identity == identity
    assert problem_of(write(tmp_path, text.replace("yes", "no", 1))).identity != identity
    assert problem_of(MACHINES, l2=1).identity != identity


def table_shards(folder):
    """An empty file, a bare header, one class and category, and columns in another order."""
    narrow = [line for line in LINES if line.endswith("pump,no\n")]
    others = [line for line in LINES if line not in narrow]
    turned = [
        ";".join(line.strip().split(",")[::-1]) + "\n" for line in [HEADER.upper(), *others[90:]]
    ]
    texts = ["", HEADER, HEADER + "".join(narrow), "".join(turned).replace(".", ",")]
    for agent, text in enumerate([*texts, HEADER + "".join(others[:90])]):
        write(folder, text, f"site{agent}.csv")
    return folder / "site{agent}.csv"


def test_table_shards_give_the_single_files_optimum(tmp_path):
    options = {"scale": "standard", "intercept": True, "class_weight": "balanced"}
    single, shards = (
        problem_of(MACHINES, **options),
        problem_of(table_shards(tmp_path), 5, **options),
    )
    assert model_of(shards)["features"] == model_of(single)["features"]
    np.testing.assert_allclose(minimum(shards)[0], minimum(single)[0], atol=1e-9)


def test_libsvm_shards_agree_on_base_width_and_classes(tmp_path):
    texts = ["1 1:2\n1 1:3\n", "", "# none yet\n", "3\n", "2 0:4 1:1\n", "1 3:5\n"]
    for agent, text in enumerate(texts):
        write(tmp_path, text, f"{agent:02}")
    shards = problem_of(tmp_path / "{agent:02d}", 6, loss="softmax", scale="maxabs")
    single = problem_of(write(tmp_path, "".join(texts)), loss="softmax", scale="maxabs")
    assert [agent.samples for agent in shards.objectives] == [2, 0, 0, 1, 1, 1]
    assert model_of(shards)["features"] == ["0", "1", "2", "3"]
    for ours, theirs in zip(held(shards), held(single), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_rank_opens_only_its_own_files(tmp_path, monkeypatch):
    pattern, opened, real = table_shards(tmp_path), {}, open

    def recording(path, *arguments, **keywords):
        opened.setdefault(threading.get_ident(), set()).add(str(path)[-5])
        return real(path, *arguments, **keywords)

    monkeypatch.setattr(builtins, "open", recording)
    on_ranks(DataOptions(pattern), [range(2), range(2, 5)])
    assert sorted(map(sorted, opened.values())) == [["0", "1"], ["2", "3", "4"]]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("1 1:1\n", "one format"),
        ("1,2,0\n", "does not"),
        ("a,y\n1,0\n", "1 has no column 'b'"),
        ("a,b,c,y\n1,2,3,0\n", "0 has no column 'c'"),
    ],
)
def test_shards_that_disagree(second, message, tmp_path):
    write(tmp_path, "a,b,y\n1,2,1\n", "0")
    write(tmp_path, second, "1")
    with pytest.raises(InputError, match=message):
        problem_of(tmp_path / "{agent}", 2, label="y")


def test_a_shard_too_many_or_too_few(tmp_path, caplog):
    pattern = table_shards(tmp_path)
    problem_of(pattern, 4)
    assert "site4.csv is not read" in caplog.text
    with pytest.raises(InputError, match=r"site5\.csv: No such file"):
        problem_of(pattern, 6)


@pytest.mark.launches
def test_shards_on_real_ranks(tmp_path):
    result = summary("--data", table_shards(tmp_path), "--agents", 5, "--intercept", ranks=3)
    assert (result["status"], result["samples"]) == ("converged", len(LINES))
    expected = minimum(problem_of(MACHINES, intercept=True))[1]
    assert result["objective"] == pytest.approx(expected, abs=1e-9)


@pytest.mark.launches
def test_python_names_keywords_where_the_command_names_flags(tmp_path):
    path = write(tmp_path, "größe,y\n1,0\n,1\n2,1\n".encode("cp1252"))
    with pytest.raises(InputError, match='pass `missing="drop"` or `missing="mean"`'):
        problem_of(path)
    printed = run("--data", path, code=2).stderr
    assert "pass --missing drop or --missing mean" in printed
    assert "read as cp1252; --encoding names another" in printed


@pytest.mark.parametrize(("size", "fault"), [(1e-170, "underflows"), (1e170, "overflows")])
def test_a_variance_beyond_double_precision_is_refused(size, fault, tmp_path):
    np.savez(tmp_path / "data.npz", X=size * np.arange(6.0)[:, None], y=np.arange(6) % 2)
    with pytest.raises(InputError, match=f"variance {fault}"):
        problem_of(tmp_path / "data.npz", scale="standard")
    assert problem_of(tmp_path / "data.npz", scale="maxabs").samples == 6
