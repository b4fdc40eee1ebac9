"""Fixtures that installing mimo-reader gives to any pytest run. See docs/emulator.md."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from sim_backend.emulator import Emulator


@pytest.fixture
def board_emulator() -> Iterator[Callable[..., "Emulator"]]:
    """A function that starts emulated AD9361 boards, which stop when the test ends.

    It takes a profile, a file or a `Config`, then changes such as `{"tags.count": 3}`, and the
    keywords of `Emulator`.
    """
    # pytest loads this module in every run, so NumPy and Numba wait until they are wanted.
    from hw_configs import Config, load_config, override
    from sim_backend.emulator import Emulator

    with ExitStack() as stack:

        def start(config: Any = "pluto-2r2t", changes: Any = None, **options: Any) -> Emulator:
            base = config if isinstance(config, Config) else load_config(config)
            return stack.enter_context(Emulator(override(base, changes), **options))

        yield start
