"""Stray indices, huge lines and damaged files end in an answer or in one message."""

import gzip
import io
import random
import resource
import subprocess
import sys
from contextlib import suppress

import h5py
import numpy as np
import pytest
from scipy import sparse

from mpiopt import InputError
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers import streams
from mpiopt.data.readers.formats import all_rows, open_source
from mpiopt.data.schema import Schema
from mpiopt.models import capacity
from mpiopt.network.transport.failure import Failure
from mpiopt.solver import wide_fits
from mpiopt.system import memory
from tests.data.support import problem_of, write
from tests.support.problems import fit

ROWS = b"1 1:0.5 3:-2\n-1 2:1e3\n"
GIGABYTE = 10**9


@pytest.fixture
def one_gigabyte(monkeypatch):
    for module in capacity, streams, wide_fits:
        monkeypatch.setattr(module, "available_bytes", lambda ranks: GIGABYTE)


def rows_of(path, **options):
    source = open_source(str(path), ReadOptions(**options))
    return all_rows(source, Schema("libsvm", label="")).rows()


@pytest.mark.launches
def test_an_index_just_under_the_limit_with_a_cap_on_memory(tmp_path):
    path = write(tmp_path, ROWS + b"1 99999999:1\n")

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 * GIGABYTE, 4 * GIGABYTE))

    command = [sys.executable, "-m", "mpiopt", "run", "--data", path, "--agents", "1"]
    done = subprocess.run(command, preexec_fn=cap, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert done.stderr.startswith(f"mpiopt: error: {path}, line 3: feature index 99999999 needs")
    assert done.stderr.count("\n") == 1


def test_the_width_that_fits_depends_on_agents_and_classes(tmp_path, one_gigabyte):
    path = write(tmp_path, ROWS + b"2 700000:1\n")
    assert len(problem_of(path, loss="squares").x0) == 700_000
    assert fit(path, {"agents": 20}, loss="squares").status == "converged"
    # Without the tree, every agent holds all the unknowns.
    with pytest.raises(InputError, match=r"700,000 coefficients of 20 agents.*fewer `agents`"):
        fit(path, {"agents": 20, "mixing": "chebyshev"}, loss="squares")
    with pytest.raises(InputError, match="2,100,000 coefficients, and the memory holds"):
        problem_of(path, loss="softmax")


def test_a_sparse_array_that_is_too_wide(tmp_path, one_gigabyte):
    parts = {"data": [1.0], "indices": [0], "indptr": [0, 1, 1], "shape": [2, 99_999_999]}
    np.savez(tmp_path / "wide.npz", y=[0, 1], **parts)
    with pytest.raises(InputError, match="99,999,999 features, and the memory holds"):
        problem_of(tmp_path / "wide.npz")


def test_the_process_limit_counts_what_is_in_use(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (1000, 1000))
    assert memory.available_bytes(1) == 0


@pytest.mark.parametrize("end", [b"\n", b""])
def test_a_line_beyond_the_memory_is_refused_by_its_number(end, tmp_path, one_gigabyte):
    # Members of a gzip file follow one another, which makes a long line of a short file.
    content = gzip.compress(ROWS * 20 + b"1") + gzip.compress(b" 1:1" * 250_000) * 70
    with pytest.raises(InputError, match="line 41: the line is longer than"):
        problem_of(write(tmp_path, content + gzip.compress(end)))


@pytest.mark.parametrize("start", [b"", b'{"a": ['])
def test_a_table_that_begins_with_a_huge_line(start, tmp_path):
    with pytest.raises(InputError, match="line 1: the line is longer than 16 MiB"):
        problem_of(write(tmp_path, start + b"1," * 9_000_000))


def test_a_long_libsvm_line_is_read_in_pieces(tmp_path):
    values = np.random.default_rng(0).integers(1, 10**9, 150_000)
    line = "7" + "".join(f" {index}:{value}" for index, value in enumerate(values.tolist(), 1))
    assert len(line) > 2 << 20
    rows = rows_of(write(tmp_path, ROWS + line.encode() + b" # end\n" + ROWS))
    np.testing.assert_array_equal(rows.labels, [1, -1, 7, 1, -1])
    np.testing.assert_array_equal(rows.numbers[[2]].toarray()[0, 1:], values)
    assert rows.numbers.nnz == len(values) + 6
    for fault, message in (" 5:1", "feature 5 is given twice"), (" 5", "expected index:value"):
        with pytest.raises(InputError, match=f"line 3: {message}"):
            rows_of(write(tmp_path, ROWS + (line + fault).encode()))


def test_running_out_of_memory_is_one_message():
    try:
        np.empty(2**55)
    except MemoryError as error:
        message = str(Failure.of(error, 3))
    assert message.startswith("mpiopt: error: rank 3 ran out of memory (Unable to allocate")
    assert "\n" not in message


def mutants(original, count, pieces):
    rng = random.Random(len(original))
    for _ in range(count):
        content = bytearray(original)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content))
            piece = rng.choice(pieces)
            content[at : at + rng.choice([len(piece), len(piece), 0, 3])] = piece
        yield bytes(content)


def test_damaged_libsvm_is_read_as_python_would_or_refused(tmp_path):
    pieces = [*(bytes([byte]) for byte in b"0179:: \t\n\r#.-+e,q\0\xff"), b"", b"qid:1 ", b"nan"]
    read = 0
    for content in mutants(ROWS * 3, 600, pieces):
        with suppress(InputError):
            rows = rows_of(write(tmp_path, content), format="libsvm", block_bytes=16)
            if set(content) & set(b"q\0\xff"):
                continue
            lines = [line.split(b"#")[0].split() for line in content.splitlines()]
            lines = [tokens for tokens in lines if tokens]
            assert rows.labels.tolist() == [float(tokens[0]) for tokens in lines]
            found = rows.numbers.tocoo()
            assert set(zip(found.row, found.col, found.data, strict=True)) == {
                (row, *map(float, pair.split(b":")))
                for row, tokens in enumerate(lines)
                for pair in tokens[1:]
            }
            read += 1
    assert read > 50


@pytest.mark.parametrize("kind", ["dense", "sparse", "hdf5"])
def test_damaged_arrays_are_read_or_refused(kind, tmp_path):
    arrays = {"X": np.arange(12.0).reshape(6, 2), "y": np.arange(6) % 2}
    if kind == "sparse":
        matrix = sparse.csr_array(arrays.pop("X"))
        arrays |= {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    file = io.BytesIO()
    if kind == "hdf5":
        with h5py.File(file, "w") as written:
            written.update(arrays)
    else:
        np.savez(file, **arrays)
    refused = 0
    for content in mutants(file.getvalue(), 200, [bytes([byte]) for byte in b"\0\1\x7f\xff9("]):
        try:
            assert problem_of(write(tmp_path, content), loss="squares").samples <= 6
        except InputError:
            refused += 1
    assert refused > 20
