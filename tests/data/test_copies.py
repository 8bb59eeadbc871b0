"""Exact copies among the sites are found whatever their columns hold, and chance is not."""

from functools import reduce

import numpy as np
import pytest
from scipy import sparse

from mpiopt.data.copies import repeated_files
from mpiopt.data.profiles import FileProfile
from mpiopt.data.rows import Rows


def profile(numbers, labels, weights=None, pieces=1):
    rows = Rows.of(numbers, labels.astype(float), weights)
    parts = np.array_split(np.arange(len(rows)), pieces)
    is_table = not sparse.issparse(numbers)
    return reduce(FileProfile.merge, (FileProfile.of(rows[part], is_table, True) for part in parts))


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("seed", range(5))
def test_a_copy_of_whole_numbers_is_found_in_any_order(storage, seed):
    random = np.random.default_rng(seed)
    numbers = random.integers(4, size=(200, 3)).astype(float)
    labels = random.integers(2, size=200)

    def site(chosen, pieces=1):
        return profile(storage(numbers[chosen]), labels[chosen], pieces=pieces)

    halves = {"a": site(np.arange(100)), "b": site(np.arange(100, 200))}
    assert not repeated_files(halves)
    [warning] = repeated_files(halves | {"c": site(random.permutation(100), pieces=3)})
    assert warning.startswith("c has") and " as a, " in warning
    [warning] = repeated_files(halves | {"c": site(random.permutation(200))})
    assert "all the other files" in warning


def test_sites_with_one_design_and_equal_sums_are_no_copies():
    random = np.random.default_rng(0)
    design = np.indices((10, 6)).reshape(2, -1).T.astype(float)
    labels = np.arange(60) % 2
    assert not repeated_files({name: profile(design, random.permutation(labels)) for name in "ab"})
    assert not repeated_files({name: profile(design, labels, random.random(60)) for name in "ab"})


@pytest.mark.parametrize("rows", [10, 40, 400])
def test_sites_with_few_distinct_rows_may_agree_by_chance(rows):
    random = np.random.default_rng(rows)
    groups = np.arange(rows)[:, None] % 2.0
    sites = {str(site): profile(groups, random.random(rows) < 0.1) for site in range(40)}
    assert len({each.fingerprint for each in sites.values()}) < 40
    assert not repeated_files(sites)
