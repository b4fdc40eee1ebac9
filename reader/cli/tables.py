"""A run's totals, for people."""

from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from reader.cli.output import printable

_ADVICE = {
    "clipping": "The receiver clipped. Lower radio.rx_gain_db or radio.power_dbm.",
    "no-beacon": "The reader did not hear its own beacon. Check the cables, or raise "
    "radio.rx_gain_db.",
    "lost-samples": "The link loses samples. Lower radio.sample_rate_hz.",
    "not-finite": "The radio delivers NaN or infinity. Check what feeds it.",
}


def totals_view(summary: dict[str, Any]) -> RenderableType:
    """Return a table with a row for each tag, and a few lines on the whole run."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("tag", overflow="fold")
    for title in ("SINR dB", "predicted", "packets", "failed", "missed", "goodput kbit/s"):
        table.add_column(title, justify="right")
    for tag in summary["tags"]:
        table.add_row(
            Text(printable(tag["name"].replace("\n", " "))),
            _number(tag["sinr_measured_db"]),
            _number(tag["sinr_predicted_db"]),
            *(str(tag[f"packets_{kind}"]) for kind in ("ok", "failed", "missed")),
            _number(tag["goodput_bps"] / 1e3),
        )
    times = summary["processing_ms"]
    lines = [
        "",
        f"{summary['blocks']} blocks in {summary['air_time_s']:.2f} s of air time, "
        f"{summary['blocks_dropped']} dropped. "
        f"The weakest tag got {_number(summary['min_goodput_bps'] / 1e3)} kbit/s.",
        f"A block took {_number(times['median'], 2)} ms (99 %: {_number(times['p99'], 2)} ms), "
        f"{_number(summary['realtime_factor'])} times real time. "
        f"New f every {_number(summary['update_period_ms'])} ms.",
    ]
    if summary["faults"]:
        lines.append("Faults: " + ", ".join(f"{n} {name}" for name, n in summary["faults"].items()))
    return Group(table, Text("\n".join(lines)))


def advice(summary: dict[str, Any]) -> list[str]:
    """Return what to do about the faults that struck more than a tenth of the blocks."""
    often = [name for name, n in summary["faults"].items() if n > max(1, summary["blocks"] / 10)]
    return [_ADVICE[name] for name in often if name in _ADVICE]


def _number(value: float | None, digits: int = 1) -> str:
    return "-" if value is None else f"{value:.{digits}f}"
