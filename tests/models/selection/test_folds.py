"""The deal of the rows to the folds."""

from functools import reduce

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mpiopt.models.selection.folds import deal

STRATA = st.lists(st.lists(st.integers(0, 2), max_size=30), min_size=1, max_size=5)


def dealt(strata, count, seed, owned=None):
    """Deal the rows of the `owned` agents, as a rank would that has only those."""
    sizes = [[np.bincount(own, minlength=3)] for own in strata]
    owned = owned or range(len(strata))
    own = strata[owned.start : owned.stop]
    return deal(own, 3, count, seed, owned, lambda _, merge: reduce(merge, sizes))


@given(STRATA, st.integers(2, 7), st.integers(0, 100))
def test_the_folds_share_the_rows_evenly_whatever_the_ranks(lists, count, seed):
    strata = [np.array(own, np.int64) for own in lists]
    folds = dealt(strata, count, seed)
    for agent, own in enumerate(folds):
        np.testing.assert_array_equal(own, dealt(strata, count, seed, range(agent, agent + 1))[0])
    everywhere, kinds = np.concatenate(folds), np.concatenate(strata)
    groups = [everywhere, *(everywhere[kinds == kind] for kind in range(3))]
    groups += [own[kinds == 0] for own, kinds in zip(folds, strata, strict=True)]
    assert all(np.ptp(np.bincount(group, minlength=count)) <= 1 for group in groups)


def test_the_seed_changes_the_folds():
    strata = [np.zeros(50, np.int64)]
    assert (dealt(strata, 5, 0)[0] != dealt(strata, 5, 1)[0]).mean() > 0.5
