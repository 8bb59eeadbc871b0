"""Has the product write the format fixtures: ``python -m tests.compatibility.write_fixtures``.

It writes only those that are missing, since a released fixture must never change. Beside each
file goes a record of its options, its summary, and the summary of an unbroken, longer run.
"""

import json
import shutil
import tempfile
from pathlib import Path

from mpiopt.solver.storage.result_file import FORMAT_VERSION
from tests.support import summary

FIXTURES = Path(__file__).with_name("fixtures")

_DATA = "--data data.csv --agents 3 --graph ring --intercept --scale standard --l2 0.1"
# The default method solves these in coordinates of its own, which the file has to keep.
_RAW_DATA = "--data years.csv --agents 3 --graph ring --intercept --l2 0"
# Its agents hold only their supports, and most of its columns are merged.
_WIDE_DATA = "--data wide.svm --agents 3 --graph ring --intercept --l2 0.1"
_CLAIMS = "--data claims.csv --site town --offset log_years --loss tweedie:1.5 --intercept"
# One method for each kind of state.
_METHODS = (
    "disgrem", "ce-ada-disgrem", "tracked-newton", "tracked-lbfgs", "diging", "gt-saga",
    "adadqn", "dpdm", "extra", "vr-lbfgs",
)  # fmt: skip


def write_data(folder):
    rows = [f"{7 * row % 11},{3 * row % 5}.5,{'yes' if row % 3 else 'no'}" for row in range(24)]
    (folder / "data.csv").write_text("\n".join(["größe,weight,label", *rows, ""]), "utf-8")
    years = [f"{2000 + row},{line}" for row, line in enumerate(rows)]
    (folder / "years.csv").write_text("\n".join(["year,größe,weight,label", *years, ""]), "utf-8")
    claims = [f"{'abc'[row % 3]},{row % 4 / 10},{line},{row % 7}" for row, line in enumerate(rows)]
    header = "town,log_years,größe,weight,answer,cost"
    (folder / "claims.csv").write_text("\n".join([header, *claims, ""]), "utf-8")
    words = [f"{row % 2} {1 + row % 5}:1 {10 + row}:2 {3000 + row}:0.5" for row in range(24)]
    (folder / "wide.svm").write_text("\n".join([*words, ""]))


def write_fixture(target, options, stop_at, continue_to):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_data(folder)
        how = {"cwd": folder, "code": None}
        written = summary(*options, "--max-iter", stop_at, "--output", "run.h5", **how)
        continued = summary(*options, "--max-iter", continue_to, **how)
        shutil.copyfile(folder / "run.h5", target)
    record = {"options": options, "written": written, "continued": continued}
    target.with_suffix(".json").write_text(json.dumps(record) + "\n")


def main():
    folder = FIXTURES / f"format-{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    runs = {"model": (f"{_DATA} --method ada-disgrem", 1000, 1000)}
    runs |= {name: (f"{_DATA} --method {name} --tol 0", 2, 5) for name in _METHODS}
    runs["coordinates"] = (f"{_RAW_DATA} --tol 0", 1, 3)
    runs["tracked-compressed"] = (f"{_DATA} --compress lowrank:1 --tol 0", 2, 5)
    runs["supports"] = (f"{_WIDE_DATA} --tol 0", 2, 5)
    runs["lasso"] = (f"{_RAW_DATA} --l1 0.05 --upper 0.1 --tol 0", 1, 3)
    runs["lasso-lbfgs"] = (f"{_DATA} --l1 0.01 --method tracked-lbfgs --tol 0", 2, 5)
    runs["links"] = (f"{_DATA} --links outage:0.3:100 --tol 0", 2, 5)
    runs["push-diging"] = (f"{_DATA} --graph directed-ring --method push-diging --tol 0", 2, 5)
    runs["table"] = (f"{_CLAIMS} --errors robust", 1000, 1000)
    runs["path"] = (f"{_CLAIMS} --l1 cv --folds sites", 1000, 1000)
    for name, (options, stop_at, continue_to) in runs.items():
        target = folder / f"{name}.h5"
        if not target.exists():
            write_fixture(target, options.split(), stop_at, continue_to)
            print(f"wrote {target}")


if __name__ == "__main__":
    main()
