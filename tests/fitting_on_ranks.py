"""`fit` on three ranks, each with its own rows. `test_fitting.py` starts this program."""

import logging
import re
from logging.handlers import BufferingHandler

import numpy as np
import pandas as pd
from mpi4py import MPI
from scipy import sparse

import mpiopt
from mpiopt.estimators import Classifier

WORLD = MPI.COMM_WORLD
RANK = WORLD.rank
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(150, 3))
Y = X[:, 0] + RANDOM.normal(size=150) > 0
TEXTS = RANDOM.choice(["a", "b", "c"], 150)
FRAME = pd.DataFrame(X, columns=["u", "v", "w"]).assign(t=TEXTS)
SITES = np.arange(150) % 3
OWN = SITES == RANK


def pooled(features, labels, **keywords):
    return mpiopt.fit(features, labels, comm=MPI.COMM_SELF, **keywords)


def ranks_are_as_the_sites_of_one_process():
    expected = pooled(FRAME, Y, sites=SITES, intercept=True, errors="site")
    frame = FRAME.assign(site=SITES)[OWN]
    frame = frame[np.roll(frame.columns, RANK)]
    result = mpiopt.fit(frame, Y[OWN], sites="site", intercept=True, errors="site")
    for name in "coefficients", "covariance", "features", "sites":
        np.testing.assert_array_equal(result.model[name], expected.model[name])


def a_rank_may_lack_rows_classes_and_levels():
    own = [np.zeros(150, bool), Y & (TEXTS == "a"), ~Y | (TEXTS != "a")][RANK]
    storage = [np.asarray, sparse.csr_array, np.asarray][RANK]
    for whole, part in (
        (X, storage(X[own])),
        (FRAME, FRAME[own]),
        (FRAME, FRAME[own] if RANK else []),
    ):
        result = mpiopt.fit(part, Y[own], intercept=True, offset=X[own, 1])
        expected = pooled(whole, Y, intercept=True, offset=X[:, 1], agents=1)
        np.testing.assert_allclose(result.x, expected.x, atol=1e-7)


def a_column_may_differ_in_type_if_its_meaning_is_clear():
    frame = FRAME.assign(flag=X[:, 1] > 0, k=np.arange(150) % 4, note=0)
    frame.loc[SITES == 2, "t"] = None
    own = frame[OWN]
    if RANK == 1:
        own = own.astype({"flag": int, "k": "category", "note": "category"})
    if RANK == 2:
        own = own.assign(t=np.nan)
    keywords = {"categorical": "k", "ignore": "note", "missing": "drop", "lower": {"t=b": 1}}
    result = mpiopt.fit(own, Y[OWN], **keywords)
    expected = pooled(frame.astype({"flag": int}), Y, agents=1, **keywords)
    assert result.model["features"] == expected.model["features"]
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)


def a_classifier_learns_the_classes_of_all_ranks():
    own = np.isin(TEXTS, "abc"[RANK])
    found = Classifier().fit(X[own], TEXTS[own])
    expected = Classifier(comm=MPI.COMM_SELF, agents=1).fit(X, TEXTS)
    assert found.classes_.tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(found.predict_proba(X), expected.predict_proba(X), atol=1e-7)


def refused(message, call):
    try:
        call()
    except mpiopt.InputError as error:
        assert len(set(WORLD.allgather(str(error)))) == 1, error
        assert re.search(message, str(error), re.DOTALL), error
        assert not re.search(r"--|\bfiles?\b", str(error)), error
    else:
        raise AssertionError(f"not refused: {message}")


def a_fault_of_some_ranks_is_raised_on_all():
    def fault(message, ranks=(1,), frames=False, **changes):
        arguments = {"X": FRAME[OWN] if frames else X[OWN], "y": Y[OWN]}
        refused(message, lambda: mpiopt.fit(**arguments | (changes if RANK in ranks else {})))

    fault("X on rank 1, row 0, column 0: the value is missing", X=X[OWN] * np.nan)
    fault("X on rank 1, row 0, column 0: inf", ranks=(1, 2), X=abs(X[OWN]) * np.inf)
    fault("rank 2: y has 150 values, but X has 50 rows", ranks=(2,), y=Y)
    fault("X on rank 0 has 3 columns, but X on rank 1 has 2", X=X[OWN, :2])
    fault("X on rank 1 has no column 'v'", frames=True, X=FRAME[OWN].drop(columns="v"))
    for kind, name in ("category", "categories"), (str, "texts"):
        codes = FRAME[OWN].assign(v=(X[OWN, 1] > 0).astype(int)).astype({"v": kind})
        fault(f"'v' of X holds numbers on rank 0, but {name} on rank 1", frames=True, X=codes)
    fault("lower", frames=True, lower={"u": 0})
    fault("a data frame on rank 1", X=FRAME[OWN])
    fault("labels are numbers, and others' are text", y=np.where(Y[OWN], "a", "b"))
    fault("`sample_weight` is not given on rank 0", sample_weight=np.ones(50))
    fault("`l2` is not given on rank 0 but 1.0 on rank 1", ranks=(1, 2), l2=RANK)
    fault("`l1` is not given on rank 0 but 'cv' on rank 1", l1="cv")
    fault("tol is", tol=1e-3)
    fault("unknown keyword 'lose'", lose="squares")
    fault("`agents` is 5", ranks=range(3), agents=5)
    fault("`partition` deals", ranks=range(3), partition="by-label")
    fault("holds one site", ranks=range(3), sites=TEXTS[OWN])
    fault("on ranks 0 and 1", ranks=range(3), sites=np.zeros(50))
    refused("NaN", lambda: Classifier().fit(X[OWN] * (np.nan if RANK == 2 else 1), Y[OWN]))


def the_same_rows_on_every_rank_get_a_warning():
    handler = BufferingHandler(10)
    logging.getLogger("mpiopt").addHandler(handler)
    mpiopt.fit(X[OWN], Y[OWN])
    assert not handler.buffer
    for features in X, FRAME, FRAME[["t"]], FRAME[["u"]].round():
        mpiopt.fit(features, Y)
    mpiopt.fit(X.round(), Y, categorical=0)
    warned = ["count twice" in record.getMessage() for record in handler.buffer]
    assert warned == ([True] * 5 if RANK == 0 else [])


def offsets_and_weights_in_other_units_get_a_warning():
    handler = BufferingHandler(10)
    logging.getLogger("mpiopt").addHandler(handler)
    years = np.linspace(0.1, 1, 50)
    counts = np.random.default_rng(RANK).poisson(3 * years)
    for features in X[OWN], FRAME[OWN]:
        for unit in 1, 365:
            time = years * (unit if RANK == 1 else 1)
            for role in {"offset": np.log(time)}, {"sample_weight": time}:
                handler.flush()
                mpiopt.fit(features, counts, loss="poisson", intercept=True, **role)
                warned = [re.search("rank 1.*units", each.getMessage()) for each in handler.buffer]
                assert list(map(bool, warned)) == [True] * (RANK == 0 and unit > 1), handler.buffer


if __name__ == "__main__":
    ranks_are_as_the_sites_of_one_process()
    a_rank_may_lack_rows_classes_and_levels()
    a_column_may_differ_in_type_if_its_meaning_is_clear()
    a_classifier_learns_the_classes_of_all_ranks()
    a_fault_of_some_ranks_is_raised_on_all()
    the_same_rows_on_every_rank_get_a_warning()
    offsets_and_weights_in_other_units_get_a_warning()
    print("passed")
