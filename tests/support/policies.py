"""Generated insurance policies, with raw columns, an exposure and a region."""

import numpy as np
import pandas as pd

FEATURES = ["age", "value", "density"]
REGIONS = ["east", "north", "west"]


def policies(loss="poisson", rows=300, seed=0):
    """Return a data frame whose last column, `y`, follows a model with this `loss`."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": random.integers(18, 90, rows).astype(float),
            "log_years": np.log(random.uniform(0.02, 1, rows)).round(5),
            "value": random.lognormal(9.5, 0.6, rows).round(),
            "region": random.choice(REGIONS, rows, p=[0.2, 0.5, 0.3]),
            "density": random.normal(size=rows).round(4),
        }
    )
    margins = 1 + frame[FEATURES] @ [-0.01, 2e-5, 0.3] + frame["log_years"]
    means = np.exp(margins)
    frame["y"] = {
        "logistic": margins + random.logistic(size=rows) > 0,
        "squares": margins + random.normal(size=rows),
        "huber": margins + random.standard_t(3, rows),
        "poisson": random.poisson(means),
        "gamma": random.gamma(2, 500 * means),
        "tweedie": random.gamma(2 * random.poisson(means), 500),
    }[loss.partition(":")[0]]
    return frame.astype({"y": float}).round({"y": 4})


def saved(frame, folder, suffix="csv", name="policies"):
    """Write `frame` in the format of this `suffix`, and return the path."""
    path = folder / f"{name}.{suffix}"
    arrays = {column: frame[column].to_numpy() for column in frame if column not in FEATURES}
    arrays |= {name: each.astype("S") for name, each in arrays.items() if each.dtype == object}
    arrays["X"] = frame[FEATURES].to_numpy()
    if suffix == "csv":
        frame.to_csv(path, index=False)
    elif suffix == "parquet":
        frame.to_parquet(path, index=False)
    elif suffix == "jsonl":
        frame.to_json(path, orient="records", lines=True)
    elif suffix == "arff":
        kinds = ["numeric" if kind.kind in "fi" else "string" for kind in frame.dtypes]
        head = "".join(f"@attribute {n} {kind}\n" for n, kind in zip(frame, kinds, strict=True))
        body = frame.to_csv(index=False, header=False, na_rep="?")
        path.write_text(f"@relation policies\n{head}@data\n{body}")
    elif suffix == "npz":
        np.savez(path, **arrays)
    else:
        import h5py

        with h5py.File(path, "w") as file:
            file.update(arrays)
    return path


SUFFIXES = ["csv", "parquet", "jsonl", "arff", "npz", "h5"]
