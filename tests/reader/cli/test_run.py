import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[3] / "examples"


def test_json_holds_the_public_contract(cli):
    done = cli("run", "--blocks", 10, "--seed", 1, "--set", "tags.count=3", "--json")
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["blocks"], summary["blocks_dropped"]) == (0, 10, 0)
    assert summary["min_goodput_bps"] == min(tag["goodput_bps"] for tag in summary["tags"]) > 0
    assert 0 < summary["processing_ms"]["median"] <= summary["processing_ms"]["p99"]
    assert summary["realtime_factor"] > 0
    assert summary["update_period_ms"] == pytest.approx(10)
    assert [tag["id"] for tag in summary["tags"]] == [0, 1, 2]
    wanted = {"packets_ok", "packets_failed", "sinr_predicted_db", "sinr_measured_db"}
    assert wanted <= set(summary["tags"][0])


def test_names_stay_text_in_the_table(cli):
    done = cli("run", "--blocks", 3, "--set", "tags.count=2", "--set", "tags.names=a[red]b,\x1bc")
    assert "a[red]b" in done.stdout
    assert "\\x1bc" in done.stdout


def test_a_run_without_packets_says_what_to_try(cli):
    done = cli("run", "--blocks", 20, "--set", "tags.count=2", "--set", "radio.power_dbm=-40")
    assert "No packet came from tag 0, 1. `mimo-reader doctor`" in done.stderr
    assert (done.returncode, "New f" in done.stdout) == (0, False)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_with_its_summary(number):
    command = [sys.executable, "-m", "reader", "run", "--json"]
    with subprocess.Popen(command, stdout=-1, stderr=-1, text=True) as process:
        next(line for line in process.stderr if line.startswith("block"))
        process.send_signal(number)
        output, errors = process.communicate(timeout=60)
    assert process.returncode == 0
    assert json.loads(output)["blocks"] >= 1
    assert "Traceback" not in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--set", "tags.cuont=2"], "Did you mean tags.count"),
        (["run", "--config", "nowhere.toml"], "neither a file nor a profile"),
        (["run", "--uri", "ip:127.0.0.1"], "simulated"),
        (["run", "--config", "pluto"], "--uri"),
        (["configs", "--set", "frame.block_samples=100"], "frame.block_samples must be"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(cli, arguments, message):
    done = cli(*arguments, "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1


def test_configs_lists_and_prints(cli):
    assert "sim-paper" in cli("configs").stdout
    assert json.loads(cli("configs", "sim-paper", "--json").stdout)["scene"]["field_m"] == 100


def test_help_loads_nothing_heavy():
    code = "import sys, reader.cli.app; print({'numpy', 'pydantic', 'zmq'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(("name", "lines"), [("read_tags", 1), ("own_algorithms", 3)])
def test_examples_deliver_packets(name, lines):
    output = subprocess.check_output([sys.executable, EXAMPLES / f"{name}.py"], text=True)
    rates = [float(line.split()[-2]) for line in output.splitlines() if "bit/s" in line]
    assert len(rates) == lines
    assert min(rates) > 0
