"""Say so when Numba has to compile, since the wait would otherwise look like a hang."""

from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event

from reader.cli.output import note


class _Announcer(event.Listener):
    said = False

    def on_start(self, _: object) -> None:
        if not self.said:
            self.said = True
            note("Compiling the signal processing. This happens once, and takes up to a minute.")

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def announce_compiling() -> Iterator[None]:
    """Print one line if a kernel that is called within the block is not in the cache."""
    with event.install_listener("numba:compile", _Announcer()):
        yield
