"""Small, seeded linear-model problems with the columns of raw data, and two ways to solve them.

`tests.support.linear_judge` says whether a result is right.
"""

import gc
import io
import logging
import signal
import tempfile
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse

import mpiopt
from mpiopt.cli.main import main
from tests.support.losses import terms

LOSSES = ("logistic", "squares", "huber", "poisson", "softmax")
PATHS = {
    "tree": [],
    "chebyshev": ["--mixing", "chebyshev"],
    "lbfgs": ["--method", "tracked-lbfgs"],
}
_GRAPHS = ("erdos-renyi", "ring", "path", "star", "complete")
_PARTITIONS = ("shuffle", "contiguous", "by-label")
# The kinds of column, and how often each is drawn beside the others.
_KINDS = {
    "plain": 6,
    "scaled": 4,
    "offset": 2,
    "offset-scaled": 1,
    "skewed": 1,
    "date": 1,
    "unix-time": 1,
    "year": 1,
    "near-duplicate": 1.5,
    "duplicate": 0.75,
    "constant": 0.75,
    "ones": 0.75,
    "rare": 1.5,
    "indicators": 1,
}


@dataclass(frozen=True, eq=False)
class Case:
    """A data set, a model, and how to run it. Classes are numbered from 0, and none is empty."""

    features: np.ndarray
    labels: np.ndarray
    loss: str
    l2: float = 1e-4
    intercept: bool = False
    delta: float = 1.0
    agents: int = 4
    graph: str = "ring"
    partition: str = "shuffle"
    sparse: bool = False
    path: str = "tree"
    seed: int = 0
    kinds: tuple[str, ...] = ()

    @property
    def design(self):
        """The features, then a column of ones if there is an intercept."""
        if self.intercept:
            return np.column_stack([self.features, np.ones(len(self.labels))])
        return self.features

    @property
    def penalties(self):
        """The weight of the l2 penalty for each column of the design."""
        weights = np.full(self.features.shape[1], float(self.l2))
        return np.append(weights, 0.0) if self.intercept else weights

    def options(self):
        """The options of ``mpiopt run``, all but the files."""
        loss = f"huber:{self.delta}" if self.loss == "huber" else self.loss
        words = f"--loss {loss} --l2 {self.l2} --agents {self.agents} --graph {self.graph}".split()
        words += ["--partition", self.partition, *PATHS[self.path]]
        return [*words, "--intercept"] if self.intercept else words

    def save(self, path):
        """Write the data as an NPZ file."""
        if self.sparse:
            matrix = scipy.sparse.csr_array(self.features)
            arrays = {key: getattr(matrix, key) for key in ("data", "indices", "indptr", "shape")}
        else:
            arrays = {"X": self.features}
        np.savez(path, y=self.labels, **arrays)

    def __str__(self):
        rows, columns = self.features.shape
        storage = "sparse" if self.sparse else "dense"
        kinds = ", ".join(sorted(set(self.kinds)))
        return f"{rows}×{columns} {storage} ({kinds}) `{' '.join(self.options())}`"


def draw(seed):
    """Return the case with this number."""
    rng = np.random.default_rng(seed)
    loss = pick(rng, LOSSES)
    columns = int(rng.integers(35, 46) if rng.random() < 0.04 else rng.integers(1, 13))
    rows = round(_log_uniform(rng, max(20, 2 * columns), 400))
    features, kinds = _features(rng, rows, columns)
    labels, unit = labels_for(rng, loss, features)
    partition = pick(rng, _PARTITIONS)
    if partition == "contiguous":
        # Each site then sees a narrow range of one column, as with a file in order of date.
        order = np.argsort(features[:, rng.integers(columns)], kind="stable")
        features, labels = features[order], labels[order]
    other_l2 = _one_digit(_log_uniform(rng, 1e-10, 10))
    return Case(
        features,
        labels,
        loss,
        l2=pick(rng, (0.0, 0.0, 1e-4, 1e-4, other_l2)),
        intercept=rng.random() < 0.65,
        delta=pick(rng, (1.0, _one_digit(unit))),
        agents=int(rng.integers(1, 9)),
        graph=pick(rng, _GRAPHS),
        partition=partition,
        sparse=rng.random() < 0.25,
        path=pick(rng, ("tree", "tree", "chebyshev", "lbfgs")),
        seed=seed,
        kinds=kinds,
    )


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _one_digit(number):
    return float(f"{number:.0e}")


def _features(rng, rows, count):
    """Return a matrix of `count` columns, and the kinds that went into it."""
    shares = np.array(list(_KINDS.values())) / sum(_KINDS.values())
    columns = []
    kinds = []
    while len(columns) < count:
        kind = str(rng.choice(list(_KINDS), p=shares))
        room = count - len(columns)
        if kind == "indicators":
            if room < 2:
                continue
            levels = rng.integers(2, min(room, 5) + 1)
            columns.extend(np.eye(levels)[:, rng.integers(levels, size=rows)])
        elif kind.endswith("duplicate"):
            if not columns:
                continue
            columns.append(_copy(rng, pick(rng, columns), exact=kind == "duplicate"))
        else:
            columns.append(_column(rng, kind, rows))
        kinds.append(kind)
    return np.column_stack(columns)[:, rng.permutation(count)], tuple(kinds)


def _copy(rng, column, exact):
    """The column again, perhaps in other units, and with a little noise unless `exact`."""
    if not exact:
        noise = _log_uniform(rng, 1e-9, 1e-2) * column.std()
        column = column + noise * rng.standard_normal(len(column))
    return pick(rng, (1.0, 1.0, -1.0, 2.54)) * column


def _column(rng, kind, rows):
    normal = rng.standard_normal(rows)
    scale = _log_uniform(rng, 1e-9, 1e9)
    offset = pick(rng, (1, 1, -1)) * _log_uniform(rng, 10, 1e9)
    match kind:
        case "plain":
            return normal
        case "scaled":
            return scale * normal
        case "offset":
            return offset + normal
        case "offset-scaled":
            return offset + scale * normal
        case "skewed":
            return _log_uniform(rng, 1, 1e5) * np.exp(1.5 * normal)
        case "date":
            days = np.datetime64("2024-01-01") + rng.integers(pick(rng, (28, 365, 2000)), size=rows)
            return np.array([float(str(day).replace("-", "")) for day in days])
        case "unix-time":
            return 1.7e9 + np.round(_log_uniform(rng, 60, 1e8) * rng.random(rows))
        case "year":
            return 2025.0 - rng.integers(pick(rng, (3, 30)), size=rows)
        case "constant":
            return np.full(rows, pick(rng, (0.0, 0.1, scale, offset)), dtype=float)
        case "ones":
            return np.ones(rows)
        case "rare":
            column = np.zeros(rows)
            column[rng.choice(rows, size=rng.integers(1, 6))] = pick(rng, (1.0, 1.0, scale))
            return column


def labels_for(rng, loss, features):
    """Return labels that depend on every column that varies, and the unit of a regression's."""
    rows, columns = features.shape
    centred = features - features[0]
    centred -= centred.mean(axis=0)
    spreads = centred.std(axis=0)
    standard = centred / np.where(spreads > 0, spreads, 1)
    classes = {"logistic": 2, "softmax": rng.integers(3, 5)}.get(loss, 1)
    signal = standard @ rng.standard_normal((columns, classes)) / np.sqrt(columns)

    if classes > 1:
        # The largest of the scores plus Gumbel noise is a draw from their softmax.
        scores = pick(rng, (0.5, 1, 1, 2, 5)) * signal + 0.5 * rng.standard_normal(classes)
        labels = np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)
        labels[rng.choice(rows, size=classes, replace=False)] = np.arange(classes)
        return labels.astype(float), 1.0
    if loss == "poisson":
        means = _log_uniform(rng, 0.3, 1e4) * np.exp(np.clip(0.7 * signal[:, 0], -4, 4))
        return rng.poisson(means).astype(float), 1.0
    noise = pick(rng, (1, 1, 0.1, 0.1, 1e-3, 1e-6)) * rng.standard_t(4, size=rows)
    unit = pick(rng, (1.0, _log_uniform(rng, 1e-9, 1e9)))
    offset = pick(rng, (0.0, min(1e9, unit * _log_uniform(rng, 1, 1e9))))
    return offset + unit * (signal[:, 0] + noise), unit


def solve(case, *options):
    """Run the command on the case, in this process. Raise `RunError` if it writes no result."""
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data.npz")
        output = Path(folder, "run.h5")
        case.save(data)
        files = ["--data", str(data), "--output", str(output)]
        with _process_state_restored() as printed:
            main(["run", *files, *case.options(), "--quiet", *options])
        if not output.exists():
            raise mpiopt.RunError(printed.getvalue().strip())
        return mpiopt.load(output)


@contextmanager
def _process_state_restored():
    """Capture what the command prints, and undo its changes to this process."""
    numbers = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2)
    handlers = {number: signal.getsignal(number) for number in numbers}
    log_handlers = logging.root.handlers[:]
    log_level = logging.getLogger("mpiopt").level
    try:
        with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
            yield printed
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        logging.root.handlers[:] = log_handlers
        logging.getLogger("mpiopt").setLevel(log_level)
        gc.unfreeze()


def solve_as_user(case, **keywords):
    """Pass the case's F to `mpiopt.solve`, which then cannot know that it is a linear model."""
    if case.path == "chebyshev":
        keywords = {"mixing": "chebyshev", **keywords}
    start = np.zeros(case.design.shape[1])
    with np.errstate(all="ignore"):
        return mpiopt.solve(objectives(case), start, graph=case.graph, **keywords)


def objectives(case):
    """The agents' functions in raw coordinates, whose mean is F. Not for softmax."""
    if case.loss == "softmax":
        raise ValueError("softmax has several margins a row")
    order = np.arange(len(case.labels))
    if case.partition == "shuffle":
        order = np.random.default_rng(case.seed).permutation(order)
    elif case.partition == "by-label":
        order = np.argsort(case.labels, kind="stable")
    return [_objective(case, rows) for rows in np.array_split(order, case.agents)]


def _objective(case, rows):
    design = case.design[rows]
    labels = case.labels[rows]
    penalties = case.penalties
    weight = case.agents / len(case.labels)

    def at(x):
        return terms(case.loss, design @ x[:, None], labels, case.delta)

    def value(x):
        return weight * at(x).values.sum() + penalties @ x**2 / 2

    def gradient(x):
        return weight * (design.T @ at(x).slopes[:, 0]) + penalties * x

    def hessian(x):
        weighted = at(x).roots[:, 0] * design
        return weight * (weighted.T @ weighted) + np.diag(penalties)

    return mpiopt.Objective(value, gradient, None if case.path == "lbfgs" else hessian)
