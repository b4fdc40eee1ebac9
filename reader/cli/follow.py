"""Run a reader in a terminal: a live table while it lasts, and its totals at the end."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rich.live import Live

from reader.cli.compiling import announce_compiling
from reader.cli.output import console, note, print_json
from reader.cli.stopping import stop_on_signals
from reader.cli.tables import advice, totals_view
from reader.loop.reader import Reader

_REDRAW_S = 0.25
_LOG_S = 5.0


def follow(open_reader: Callable[[], Reader], blocks: int | None, *, json: bool) -> None:
    """Open a reader and run it for `blocks`, or until a signal. Then print its totals."""
    with stop_on_signals() as stop, announce_compiling():
        reader = open_reader()
        try:
            with suppress(KeyboardInterrupt), reader, _progress(reader) as show:
                stop.patient = True
                for _ in reader.blocks(blocks):
                    show()
                    if stop.asked:
                        break
        finally:
            # What was read before a radio fault is still worth having.
            _report(reader.summary(), json=json)


@contextmanager
def _progress(reader: Reader) -> Iterator[Callable[[], None]]:
    """Give a function to call after each block. It draws a table, or logs a line to a file."""
    screen, due_s = console(stderr=True), 0.0
    live = Live(console=screen, auto_refresh=False, transient=True, redirect_stdout=False)

    def show() -> None:
        nonlocal due_s
        if time.monotonic() < due_s:
            return
        summary = reader.summary()
        if screen.is_terminal:
            live.update(totals_view(summary), refresh=True)
        else:
            packets = sum(tag["packets_ok"] for tag in summary["tags"])
            note(f"block {summary['blocks']}: {packets} packets")
        due_s = time.monotonic() + (_REDRAW_S if screen.is_terminal else _LOG_S)

    if screen.is_terminal:
        with live:
            yield show
    else:
        yield show


def _report(summary: dict[str, Any], *, json: bool) -> None:
    if json:
        print_json(summary)
    elif summary["blocks"]:
        console().print(totals_view(summary))
    for line in advice(summary):
        note(line)
