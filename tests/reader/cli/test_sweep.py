import csv
import json
import signal
import subprocess
import sys
import time

from hw_configs import load_config
from sim_backend.studies import grid, run_study

SWEEP = ("sweep", "--config", "sim-paper", "--scheme", "limit", "--workers", 1)


def test_without_out_it_prints_a_table_and_leaves_nothing(cli, tmp_path):
    result = cli(*SWEEP, "--vary", "tags.count=1,2", "--trials", 5, cwd=tmp_path)
    assert result.returncode == 0
    assert [line.split()[:2] for line in result.stdout.splitlines()] == [
        ["scheme", "tags.count"], ["limit", "1"], ["limit", "2"],
    ]  # fmt: skip
    assert not list(tmp_path.iterdir())


def stop_midway(arguments, log, how):
    size = log.stat().st_size if log.exists() else 0
    with subprocess.Popen(
        [sys.executable, "-m", "reader", *arguments, "--trials", "100000"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (log.exists() and log.stat().st_size > size + 1000):
            time.sleep(0.01)
        process.send_signal(how)
        assert "Traceback" not in process.stderr.read()
    return process.returncode


def test_a_stopped_sweep_resumes_to_the_same_numbers(cli, tmp_path):
    arguments = [*map(str, SWEEP), "--vary", "snr_db=10,20", "--out", str(tmp_path), "--json"]
    assert stop_midway(arguments, tmp_path / "draws.jsonl", signal.SIGKILL) == -signal.SIGKILL
    assert stop_midway(arguments, tmp_path / "draws.jsonl", signal.SIGINT) == 130

    result = cli(*arguments, "--trials", 200)
    assert "Resuming" in result.stderr
    cases = grid(load_config("sim-paper"), ["limit"], {"snr_db": [10, 20]})
    expected = [outcome.row() for outcome in run_study(cases, 200, workers=1)]
    assert json.loads(result.stdout)["rows"] == expected
    with (tmp_path / "sweep.csv").open() as file:
        assert [float(r["min_rate"]) for r in csv.DictReader(file)] == [
            row["min_rate"] for row in expected
        ]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_bad_input_exits_with_2_and_makes_no_folder(cli, tmp_path):
    result = cli(*SWEEP, "--vary", "tags.count=1,x", "--out", tmp_path / "study")
    assert (result.returncode, result.stdout) == (2, "")
    assert "tags.count" in result.stderr
    assert not list(tmp_path.iterdir())


def test_reproduce_writes_every_figure_and_the_claims(cli, tmp_path):
    result = cli("reproduce", "--out", tmp_path, "--trials", 2, "--workers", 1, "--json")
    assert result.returncode == 0, result.stderr
    assert {path.stem for path in tmp_path.glob("*.pdf")} == {
        "estimator", "rates", "contour", "iterations", "spread", "field-tags", "time-antennas",
        "comparison", "gains",
    }  # fmt: skip
    claims = json.loads(result.stdout)["claims"]
    assert {0.15, 6.4, 78, 48.5, 27.7, 46.5, 6.7, 3.8, 6.2, 2.3, 5.4, 9.4, 1.11, 6.5, 7.2} <= {
        claim["paper"] for claim in claims
    }
    assert all(claim["measured"] is not None for claim in claims)
    assert all(claim["claim"] in (tmp_path / "claims.md").read_text() for claim in claims)
