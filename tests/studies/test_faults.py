"""A study that sweeps the links' faults."""

import math

import pytest

from mpiopt.errors import InputError
from mpiopt.studies.figures.link_faults import fault_figure
from mpiopt.studies.figures.style import line_styles
from mpiopt.studies.outcomes import collect
from mpiopt.studies.statistics import fault_sweeps
from mpiopt.studies.store import slots_for
from mpiopt.studies.study_file import read_study
from tests.studies.study_support import study, table, without_matplotlib, written

SWEEP = """
run = { problem = "ridge", dimension = 3, agents = 4, graph = "ring", max-iter = 40 }
grid = { links = ["drop:0.3", "none", "churn:0.2:3"], method = ["auto", "ada-disgrem"] }
"""


def test_a_sweep_shows_who_arrives_and_at_what_cost(tmp_path):
    file = written(tmp_path, SWEEP)
    study(file, env=without_matplotlib(tmp_path))
    rows = {(row["links"], row["method"]): row for row in table(file)}
    lossy = rows["drop:0.3", "auto"]
    assert int(lossy["lost_messages"]) >= int(lossy["repeated_messages"]) > 0

    plan = read_study(str(file))
    drops, churn = fault_sweeps(collect(plan, slots_for(plan.points, tmp_path / "out")))
    assert (drops.problem, drops.faults, churn.faults) == ("ridge", "drop:P", "churn:P:3")
    assert drops.shares.tolist() == [0, 0.3]
    assert {name: each.tolist() for name, each in drops.solved.items()} == {
        "auto": [1, 1],
        "ada-disgrem": [1, 0],
    }
    assert drops.costs["total_bytes"]["auto"][1] == int(lossy["total_bytes_to_target"])
    assert drops.costs["rounds"]["ada-disgrem"][1] == math.inf

    panels = fault_figure([drops, churn], line_styles(drops.solved)).axes
    assert [axes.get_xlabel() for axes in panels] == ["P in drop:P"] * 3 + ["P in churn:P:3"] * 3
    assert panels[2].lines[0].get_ydata().tolist() == drops.costs["rounds"]["auto"].tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('grid.links = ["drop:0.1", "drop:10"]', 'links = "drop:10": P is a share'),
        ('run = { graph = "exponential", method = "extra" }', "extra needs two-way links"),
    ],
)
def test_a_mistake_is_refused_before_any_run(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_study(str(written(tmp_path, text)))
