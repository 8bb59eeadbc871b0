"""Files that any release wrote stay readable, and their checkpoints can be continued."""

import json
import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiopt
from mpiopt.solver.storage.result_file import FORMAT_VERSION, read_group, write_group
from tests.compatibility.write_fixtures import FIXTURES, write_data
from tests.support import summary

FILES = sorted(FIXTURES.glob("format-*/*.h5"))
NAMES = [str(path.relative_to(FIXTURES)) for path in FILES]


def test_the_present_format_has_fixtures():
    assert f"format-{FORMAT_VERSION}/model.h5" in NAMES
    assert f"format-{FORMAT_VERSION}/disgrem.h5" in NAMES


@pytest.mark.parametrize("path", FILES, ids=NAMES)
def test_a_fixture_loads_whole(path):
    result, recorded = mpiopt.load(path), json.loads(path.with_suffix(".json").read_text())
    assert recorded["written"].items() <= result.summary().items()
    assert result.history["iteration"][[0, -1]].tolist() == [0, result.iterations]
    with h5py.File(path, locking=False) as file:
        assert file.attrs["status"] == result.status
        assert file.attrs["iterations"] == result.iterations
        assert json.loads(file["settings"][()]) == result.settings
        mean = file["state/x"][()].mean(axis=0)
        if "coordinates" in file:
            rows, columns, entries = (
                file["coordinates"][name][()] for name in ("rows", "columns", "entries")
            )
            mean = np.bincount(rows, entries * mean[columns])
        np.testing.assert_allclose(mean, file["x"], atol=1e-14)
        file.visititems(read_whole)


def read_whole(name, item):
    dict(item.attrs)
    if isinstance(item, h5py.Dataset):
        assert item.fletcher32 or "crc32" in item.attrs or item.is_virtual or not item.size, name
        item[()]


@pytest.mark.parametrize("path", FILES, ids=NAMES)
def test_a_fixture_resumes_to_where_its_own_release_got(path, tmp_path):
    recorded = json.loads(path.with_suffix(".json").read_text())
    expected = recorded["continued"]
    shutil.copyfile(path, tmp_path / "run.h5")
    write_data(tmp_path)
    options = [*recorded["options"], "--output", "run.h5", "--resume"]
    found = summary(*options, "--max-iter", expected["iterations"], cwd=tmp_path, code=None)
    if found["method"].startswith("tracked") and "supports" not in mpiopt.load(path).settings:
        # The tracked methods' messages have since become shorter.
        assert 0.9 * expected["bytes"] <= found["bytes"] <= expected["bytes"]
        expected["bytes"] = found["bytes"]
    for key in ("status", "iterations", "bytes", "rounds"):
        assert found[key] == expected[key]
    # Other hardware rounds differently, and a compressor amplifies that.
    assert found["x"] == pytest.approx(expected["x"], abs=1e-6)


def test_the_fixtures_model_keeps_its_names():
    model = mpiopt.load(FIXTURES / "format-1/model.h5").model
    assert (model["features"], model["classes"]) == (["größe", "weight"], ["no", "yes"])
    assert model["coefficients"].shape == (2,)


TEXT = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"))


@given(TEXT | st.lists(TEXT) | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats())
def test_values_come_back_as_written(value):
    with h5py.File("memory", "w", driver="core", backing_store=False) as file:
        write_group(file, {"value": value})
        assert repr(read_group(file)["value"]) == repr(value)
