"""``mpiopt plot``, and the figures' layout."""

import shutil
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

from mpiopt import Objective, load, solve
from mpiopt.cli.main import main
from mpiopt.studies.figures.comparison import comparison_figure
from mpiopt.studies.figures.scaling import scaling_figure, time_split_figure
from mpiopt.studies.figures.traffic import read_traffic
from mpiopt.studies.statistics import Scaling
from tests.studies.study_support import MPIOPT, without_matplotlib
from tests.support import python


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    (folder / "sites.csv").write_text("source,target\n$a^$,<b>\n<b>,_c\n_c,d\nd,$a^$\n")

    def local(agent):
        return Objective(
            lambda x: np.sum(np.cosh(x - agent)),
            lambda x: np.sinh(x - agent),
            lambda x: np.diag(np.cosh(x - agent)),
        )

    runs = {
        "tree": {"method": "tracked-newton", "mixing": "tree"},
        "gossip": {"method": "disgrem"},
        "start": {"max_iter": 0},
        "wild": {"method": "diging", "options": {"step_size": 50}},
        "alone": {"graph": "ring", "agents": 1},
    }
    for name, options in runs.items():
        options = {"graph": folder / "sites.csv", "output": folder / f"{name}.h5", **options}
        solve(local, np.full(3, 0.5), **options)
    return {name: str(folder / f"{name}.h5") for name in runs}


def plot(*arguments):
    return main(["plot", *map(str, arguments)])


@pytest.mark.parametrize(("kind", "mark"), [("png", b"\x89PNG"), ("PDF", b"%PDF")])
def test_the_suffix_picks_the_format(files, tmp_path, kind, mark):
    assert plot(files["tree"], "--x=seconds", "--output", tmp_path / f"figure.{kind}") == 0
    assert (tmp_path / f"figure.{kind}").read_bytes().startswith(mark)


def test_labels_titles_and_node_names_stay_plain_text(files, tmp_path):
    labels, output = ["_$5 or $6^", r"<script>\frac"], tmp_path / "figure.svg"
    options = [f"--label={label}" for label in labels] + ["--title=$\\x$\x07 名", "--traffic"]
    assert plot(files["tree"], files["gossip"], *options, "--y=gap", "--output", output) == 0
    texts = {text.text for text in ElementTree.parse(output).iterfind(".//{*}text")}
    assert {*labels, "$\\x$  名", "$a^$", "<b>", "_c", "Traffic, including the monitor"} <= texts


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["start", "wild", "alone"])
def test_a_run_with_little_to_show_is_drawn_without_a_warning(files, tmp_path, name):
    assert plot(files[name], "--traffic", "--x=bytes", "--output", tmp_path / "figure.svg") == 0


def test_the_lines_are_the_history_and_the_legend_covers_none(files):
    results = {name: load(files[name]) for name in ("tree", "gossip")}
    figure = comparison_figure(results, ["iterations"], "gradient_norm")
    figure.draw_without_rendering()
    (axes,) = figure.axes
    history = results["gossip"].history
    assert axes.lines[0].get_xdata().tolist() == history["iteration"].tolist()
    assert axes.lines[0].get_ydata() == pytest.approx(history["gradient_norm"], rel=1e-9, abs=1e-99)
    assert not figure.legends[0].get_window_extent().overlaps(axes.get_tightbbox())


def test_traffic_is_drawn_with_and_without_the_monitor(files):
    result = load(files["tree"])
    figure = comparison_figure({"tree": result}, ["total_bytes", "bytes"], "error")
    assert {axes.get_xlabel(): axes.lines[0].get_xdata()[-1] for axes in figure.axes} == {
        "Traffic, including the monitor": result.bytes + result.monitor_bytes,
        "Traffic, without the monitor": result.bytes,
    }


def test_beside_a_file_without_the_monitors_history_no_line_includes_it(files, tmp_path, capsys):
    old, output = shutil.copy(files["tree"], tmp_path / "old.h5"), tmp_path / "figure.svg"
    with h5py.File(old, "r+") as file:
        del file["history"].attrs["monitor_bytes"]
    assert plot(files["gossip"], old, "--output", output) == 0
    assert "old.h5 has no history of the monitor's traffic" in capsys.readouterr().err
    assert "Traffic, without the monitor" in output.read_text()
    assert "including the monitor" not in output.read_text()


def test_the_edges_add_up_to_the_traffic_and_a_tree_leaves_one_idle(files):
    for name, idle in ("tree", 1), ("gossip", 0):
        traffic = read_traffic(files[name])
        assert traffic.bytes.sum() == load(files[name]).bytes
        assert (len(traffic.edges), np.count_nonzero(traffic.bytes == 0)) == (4, idle)


def test_the_scaling_figures_show_the_measured_times():
    ranks, seconds = np.array([1.0, 4.0]), np.array([0.008, 0.004])
    series = [
        Scaling("p", "m", False, ranks, ranks, seconds, np.array([[1, 0, 0], [0.5, 0.25, 0.25]]))
    ]
    times, efficiency = scaling_figure(series).axes
    assert [line.get_ydata().tolist() for line in times.lines] == [[8, 4], [8, 2]]
    assert efficiency.lines[0].get_ydata().tolist() == [100, 50]
    bars = time_split_figure(series).axes[0].patches
    assert [(bar.get_y(), bar.get_height()) for bar in bars[1::2]] == [(0, 2), (2, 1), (3, 1)]


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["tree"], ["--x=byte"], "did you mean 'bytes'"),
        (["tree"], ["--y=loss"], "choose from"),
        (["tree"], ["--output=figure.jpg"], "must end in"),
        (["tree"], ["--output=absent/figure.svg"], "there is no folder"),
        (["tree", "tree"], [], "given twice"),
        (["tree", "gossip"], ["--label=one"], "--label 2 times"),
        (["tree", "alone"], ["--y=gap"], "one problem"),
        (["start"], ["--y=gap"], "none of these runs"),
        (["absent.h5"], [], "no such file"),
    ],
)
def test_bad_input_is_named(files, tmp_path, monkeypatch, capsys, names, options, message):
    monkeypatch.chdir(tmp_path)
    assert plot(*(files.get(name, name) for name in names), "--output=figure.svg", *options) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_without_matplotlib_it_names_the_extra(files, tmp_path):
    arguments = ("plot", files["tree"], "--output", tmp_path / "figure.png")
    ended = python(*MPIOPT, *arguments, code=2, env=without_matplotlib(tmp_path))
    assert "[plot]" in ended.stderr


def test_one_way_links_keep_their_direction_in_the_traffic(tmp_path):
    file = tmp_path / "run.h5"
    objective = Objective(lambda x: np.sum((x - 1) ** 2), lambda x: 2 * (x - 1))
    result = solve([objective] * 4, np.zeros(2), graph="exponential", output=file)
    traffic = read_traffic(str(file))
    assert sorted(traffic.edges[traffic.is_one_way].tolist()) == [[0, 1], [1, 2], [2, 3], [3, 0]]
    assert traffic.bytes.sum() == result.bytes
    assert plot(file, "--traffic", "--output", tmp_path / "run.png") == 0
