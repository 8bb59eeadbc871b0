"""Wide data sets: of real sentences, and random ones whose columns are used as words are."""

import numpy as np

from tests.support.random_designs import LOSSES, Case, labels_for, pick


def sentences(folder, pairs):
    """Return the features and labels of the sentence polarity data in `folder`.

    The features are counts of words, or with `pairs`, the tf-idf of words and of word pairs.
    """
    from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer

    positive, negative = (
        (folder / f"rt-polarity.{kind}").read_text("latin-1").rstrip("\n").split("\n")
        for kind in ("pos", "neg")
    )
    vectoriser = TfidfVectorizer(ngram_range=(1, 2)) if pairs else CountVectorizer(dtype=float)
    features = vectoriser.fit_transform(positive + negative)
    features.sort_indices()
    return features, np.repeat([1.0, -1.0], [len(positive), len(negative)])


def save_sparse(path, matrix, labels):
    """Write a CSR matrix and its labels as an NPZ file, and return the path."""
    arrays = {key: getattr(matrix, key) for key in ("data", "indices", "indptr", "shape")}
    np.savez(path, y=labels, **arrays)
    return path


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
