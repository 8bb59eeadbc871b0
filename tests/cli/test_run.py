from pathlib import Path

import numpy as np
import pytest

import mpiopt
from mpiopt.cli.report import format_bytes
from tests.support import python, run, shared

KEYS = {
    *("status", "iterations", "objective", "gradient_norm", "consensus", "x", "bytes", "rounds"),
    *("monitor_bytes", "seconds", "method", "agents", "ranks", "dimension"),
    *("lost_messages", "repeated_messages"),
}
OBJECTIVE = """
import numpy as np, mpiopt
def local(agent, agents):
    print("chatter")
    return mpiopt.Objective(lambda x: ((x - agent) ** 2).sum(), lambda x: 2 * (x - agent))
def wrong(agent, agents):
    return mpiopt.Objective(lambda x: x @ x, lambda x: 2 * x + (agent == 3) * np.eye(len(x))[1])
def falling(agent, agents):
    return mpiopt.Objective(lambda x: -np.exp(x).sum(), lambda x: -np.exp(x))
"""


def test_with_no_options_it_solves_a_generated_problem(command):
    summary = command()
    assert summary.keys() == KEYS
    assert (summary["status"], summary["agents"], summary["ranks"]) == ("converged", 10, 1)


def test_the_progress_line_and_the_summary_count_the_monitor(tmp_path):
    done = run("--output", tmp_path / "run.h5")
    result = mpiopt.load(tmp_path / "run.h5")
    at_start = result.history["bytes"][0] + result.monitor_history[0]
    (line,) = (line for line in done.stderr.splitlines() if line.startswith("iteration 0 "))
    assert line.endswith(f" {format_bytes(at_start)} with monitor")
    assert len(line) < 80
    total = format_bytes(result.bytes + result.monitor_bytes)
    assert f"traffic        {total} in all: {format_bytes(result.bytes)} by the" in done.stdout


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("papers/mushrooms", 0.012653620497609),
        ("papers/a9a", 0.32450692471376),
        ("everyday/heart_scale", 0.35252093701329),
    ],
)
def test_ada_disgrem_reaches_the_known_optimum(command, name, optimum):
    summary = command("--data", shared("data") / name, "--method", "ada-disgrem")
    assert summary["objective"] == pytest.approx(optimum, abs=1e-9) and "samples" in summary


def test_the_iteration_limit_is_a_failure_that_still_writes_its_result(command):
    summary = command("--max-iter", 1, "--output", "run.h5", code=3)
    assert summary["status"] == "max_iter" and mpiopt.load("run.h5").summary() == summary


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--metod disgrem", "did you mean --method"),
        ("--method disgram", "did you mean 'disgrem'"),
        ("--problem rige", "did you mean 'ridge'"),
        ("--data missing.svm", "missing.svm"),
        ("--data a --problem ridge", "exclude each other"),
        ("--scale standard", "--scale does not apply"),
        ("--data a --dimension 3", "--dimension does not apply"),
        ("--set M", "KEY=VALUE"),
        ("--max-time soon", "--max-time"),
        ("--checkpoint-every 0", "--checkpoint-every"),
        ("--agents 0", "--agents"),
        ("--seed -1", "--seed"),
        ("--tol nan", "--tol"),
        ("--objective f.py --dimension 2", "FILE.py:NAME"),
        ("--objective f.py:local", "--dimension or --x0"),
        ("--objective f.py:local --dimension 2", "f.py: no such file"),
    ],
)
def test_bad_input_is_refused_in_one_line_with_nothing_written(command, options, message):
    error = command(*options.split(), "--output", "run.h5", code=2)
    assert message in error and error.count("\n") == 1
    assert not list(Path().iterdir())


def test_a_users_objective_may_print(command):
    Path("mine.py").write_text(OBJECTIVE)
    summary = command("--objective", "mine.py:local", "--dimension", 2, "--agents", 4)
    assert summary["x"] == pytest.approx([1.5, 1.5])
    assert "did you mean 'local'" in command(
        "--objective", "mine.py:locl", "--dimension", 2, code=2
    )


def test_checking_derivatives_names_the_agent_and_the_entry(command):
    Path("mine.py").write_text(OBJECTIVE)
    options = ["--dimension", 3, "--check-derivatives"]
    assert command("--objective", "mine.py:local", *options)["status"] == "converged"
    error = command("--objective", "mine.py:wrong", *options, code=2)
    assert "agent 3" in error and "[1]" in error


def test_an_unbounded_objective_exits_with_3(command):
    Path("mine.py").write_text(OBJECTIVE)
    assert (
        command("--objective", "mine.py:falling", "--dimension", 2, code=3)["status"] == "diverged"
    )


@pytest.mark.parametrize(
    "text",
    ["1.5 -2 3e1", "1.5,-2,30", "1.5\r\n-2\r\n30\r\n", "[1.5, -2, 30]", "1,5;-2;30", "1,5\n-2\n30"],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_start_in_text(command, text, encoding):
    Path("x0.txt").write_bytes(f"# start\n{text}".encode(encoding))
    assert command("--x0", "x0.txt", "--max-iter", 0, code=3)["x"] == [1.5, -2, 30]


def test_a_start_from_an_array_or_an_earlier_result(command):
    np.save("x0.npy", np.ones(4))
    first = command("--x0", "x0.npy", "--output", "run.h5")
    assert first["dimension"] == 4 and command("--x0", "run.h5")["iterations"] == 0
    assert "4 entries" in command("--x0", "x0.npy", "--dimension", 5, code=2)
    np.save("pickle.npy", np.array([{}]), allow_pickle=True)
    assert "pickle.npy" in command("--x0", "pickle.npy", code=2)


@pytest.mark.launches
def test_ranks_speak_once(tmp_path):
    done = run("--agents", 5, ranks=3)
    assert done.stdout.count("converged") == done.stderr.count("auto chose") == 1
    assert run("--help", ranks=2).stdout.count("usage:") == 1
    (tmp_path / "split.edgelist").write_text("a b\nc d\n")
    refused = run("--graph", tmp_path / "split.edgelist", ranks=3, code=2)
    assert refused.stderr.count("mpiopt: error") == 1 and not refused.stdout


def test_the_version():
    assert python("-m", "mpiopt", "--version").stdout == f"mpiopt {mpiopt.__version__}\n"


def test_the_help_names_your_own_method():
    assert "your own as FILE.py:NAME" in " ".join(run("--help").stdout.split())


STARTS = np.array([[1.0, 2, 3], [5, -2, 3], [0, 0, 9], [2, 4, 1]])


@pytest.mark.parametrize(
    "write",
    [
        lambda file: np.save(file, STARTS),
        lambda file: np.savetxt(file, STARTS),
        lambda file: np.savetxt(file, STARTS, "%d", delimiter=","),
        lambda file: file.write(str(STARTS).encode()),
        lambda file: file.write(np.array2string(STARTS, separator=", ").encode()),
    ],
    ids=["npy", "spaces", "commas", "printed", "nested lists"],
)
def test_a_start_for_each_agent(command, write):
    with open("starts", "wb") as file:
        write(file)
    options = ["--x0", "starts", "--method", "extra", "--max-iter", 0]
    found = command(*options, code=3)
    assert (found["agents"], found["x"]) == (4, [2, 1, 4])
    assert found["consensus"] == pytest.approx(np.sqrt(STARTS.var(axis=0).sum()))
    assert "a row for each of the 5 agents" in command(*options, "--agents", 5, code=2)


@pytest.mark.parametrize(
    ("text", "options", "x"),
    [
        ("[1 2\n 3 4]", [], [1, 2, 3, 4]),
        ("1 2\n3", [], [1, 2, 3]),
        ("1 2\n3 4", ["--dimension", 4], [1, 2, 3, 4]),
        ("1 2\n3 4", [], [2, 3]),
        ("1\n2\n6", ["--dimension", 1], [3]),
    ],
)
def test_a_wrapped_vector_is_told_from_a_table(command, text, options, x):
    Path("x0.txt").write_text(text)
    assert command("--x0", "x0.txt", "--max-iter", 0, *options, code=3)["x"] == x


def test_a_warning_is_one_line_with_flags_even_when_quiet(tmp_path):
    (tmp_path / "mine.py").write_text(
        OBJECTIVE + "import logging\nlogging.basicConfig()\nlog = logging.getLogger('mpiopt')\n"
        "log.info('a notice')\nlog.warning('raise `max_iter`')"
    )
    options = ["--objective", "mine.py:local", "--dimension", 2, "--quiet"]
    lines = run(*options, cwd=tmp_path).stderr.splitlines()
    assert [line for line in lines if line != "chatter"] == ["mpiopt: warning: raise --max-iter"]
