import json

import pytest

from jocfpa import Status
from jocfpa.cli import main
from tests.helpers import python

USER_FILE = """
import numpy
print("noise")
def loss(x): return ((x - 0.25) ** 2).sum()
def in_numpy(x): return numpy.sin(x).sum()
def broken(x): return x.no_such_thing
def nowhere(x): return x.sum() * float("nan")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(USER_FILE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # restores the path afterwards
    return tmp_path


@pytest.mark.slow
def test_the_summary_with_progress_checkpoint_and_plot(folder):
    words = [
        "-m",
        "jocfpa",
        "rastrigin",
        "--dim",
        "3",
        "--seeds",
        "4",
        "--float32",
        "--progress",
        "--checkpoint",
    ]
    run = python(*words, folder / "run.npz", "--plot", folder / "run.png")
    assert run.returncode == 0, run.stderr
    names = {line[:16].strip() for line in run.stdout.splitlines()}
    assert {"best", "best known", "median", "mean", "deviation", "evaluations", "device"} < names
    assert {"compile seconds", "run seconds"} < names
    assert "best=" in run.stderr
    assert (folder / "run.npz").exists()
    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")


def test_json_for_a_users_function(capsys):
    assert (
        main(
            [
                "mine.py:loss",
                "--lower",
                "-1e-1",
                "-2",
                "--upper",
                "1",
                "--seeds",
                "3",
                "--method",
                "fpa",
                "--json",
            ]
        )
        == 0
    )
    report = json.loads(capsys.readouterr().out)
    assert report["x"] == pytest.approx([0.25, 0.25])
    assert (report["evaluations"], report["successes"], report["method"]) == (20_000, 3, "fpa")


def test_finding_nothing_is_a_failure_in_valid_json(capsys):
    assert (
        main(["mine.py:nowhere", "--lower", "0", "--upper", "1", "--method", "fpa", "--json"]) == 1
    )
    assert json.loads(capsys.readouterr().out)["best"] is None


def test_tol_stops_a_run_and_a_checkpoint_knows_its_problem(capsys):
    flags = "--dim 2 --method fpa --max-evals 1e6 --tol 1e-6 --checkpoint run.npz --json"
    assert main(f"sphere --shift 1 {flags}".split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["evaluations"] < 1e5, report["status"]) == (True, Status.CONVERGED.message)
    for other in ("sphere --shift 2", "sphere", "step --shift 1", "sphere --shift 1 --key 1"):
        with pytest.raises(SystemExit, match="2"):
            main(f"{other} {flags}".split())
        assert "comes from a run with another" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required: problem"),
        ("sphear", "Choose from"),
        ("sphere --dim x", "--dim"),
        ("sphere --seeds 0", "`seeds` must be at least 1"),
        ("sphere --seeds 300000000", "would not fit in memory"),
        ("sphere --dim 2000000000", "variables"),
        ("lennard_jones --dim 300000", "atoms"),
        ("mine.py:loss --lower 0 --upper 1 --dim 2000000000", "variables"),
        ("sphere --tol -1", "`tol` must be 0 or more"),
        ("sphere --max-evals 3", "less than one population"),
        ("sphere --lower 0", "are for file.py:function"),
        ("sphere --plot none/a.png", "--plot needs"),
        ("sphere --checkpoint mine.py", "is no checkpoint"),
        ("mine.py", "Name the function"),
        ("mine.py:loss", "needs --lower and --upper"),
        ("mine.py:loss --lower 0 0 --upper 1 --dim 3", "need 1 or --dim (3) numbers"),
        ("mine.py:loss --lower 1 --upper 0", "crossed"),
        ("yours.py:loss --lower 0 --upper 1", "No such file"),
        ("mine.py:gain --lower 0 --upper 1", "no function 'gain'"),
        ("mine.py:in_numpy --lower 0 --upper 1", "AskTell"),
        ("mine.py:broken --lower 0 --upper 1", "AttributeError"),
    ],
)
def test_a_mistake_gives_one_line(words, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(words.split())
    output = capsys.readouterr()
    (line,) = output.err.replace("noise\n", "").splitlines()
    assert message in line
    assert not output.out
