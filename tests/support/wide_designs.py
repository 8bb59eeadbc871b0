"""Random wide ridge fits, whose columns are as unevenly used as words are."""

import numpy as np

from tests.support.random_designs import LOSSES, Case, labels_for, pick


def word_counts(rng, rows, columns, length=12):
    """Return a dense (rows, columns) array of counts that follow Zipf's law."""
    shares = 1 / np.arange(1, columns + 1)
    counts = rng.multinomial(rng.poisson(length, rows), shares / shares.sum())
    return counts[:, rng.permutation(columns)].astype(float)


def draw(seed):
    """Return the case with this number."""
    rng = np.random.default_rng([seed, 1])
    loss = pick(rng, LOSSES)
    rows = int(rng.integers(30, 300))
    columns = int(rng.integers(70, 130) if loss == "softmax" else rng.integers(200, 500))
    kinds = [pick(rng, ("words", "words", "weighted words", "factors"))]
    if kinds == ["factors"]:
        features = rng.standard_normal((rows, 5)) @ rng.standard_normal((5, columns))
        features += rng.standard_normal((rows, columns))
    else:
        features = word_counts(rng, rows, columns, length=pick(rng, (2, 12)))
    if kinds == ["weighted words"]:
        features *= rng.standard_normal(features.shape)
    if rng.random() < 0.3:
        kinds.append("units")
        features[:, :20] *= 10 ** rng.uniform(-4, 4, 20)
    if rng.random() < 0.2:
        kinds.append("years")
        features[:, -1] = rng.integers(1990, 2025, rows)
    labels, unit = labels_for(rng, loss, features[:, features.std(axis=0) > 0])
    return Case(
        features,
        labels,
        loss,
        l2=pick(rng, (1e-6, 1e-4, 1e-4, 1e-2, 10.0)),
        intercept=rng.random() < 0.5,
        delta=float(f"{unit:.0e}"),
        agents=int(rng.integers(1, 9)),
        graph=pick(rng, ("path", "ring", "star")),
        sparse=True,
        path="lbfgs",
        seed=seed,
        kinds=tuple(kinds),
    )
