"""With --uri and --board these run on a real board, and otherwise on the emulator."""

import pytest
from radio_contract import RadioContract

from hw_configs import load_config
from hw_configs.boards import BOARDS
from reader import Reader, open_radio

pytestmark = pytest.mark.hardware


def pytest_generate_tests(metafunc):
    chosen = metafunc.config.getoption("board")
    metafunc.parametrize("profile", [chosen] if chosen else list(BOARDS))


@pytest.fixture
def board(request, profile, emulate):
    return load_config(profile), request.config.getoption("uri") or emulate(profile).uri


class TestBoard(RadioContract):
    @pytest.fixture
    def radio(self, board):
        with open_radio(*board) as radio:
            yield radio


def test_the_closed_loop_delivers_nine_packets_in_ten_of_every_tag(board):
    config, uri = board
    with Reader(config, uri=uri) as reader:
        blocks = list(reader.blocks(60))
    summary = reader.summary()
    assert summary["blocks_dropped"] <= 3
    assert len(summary["tags"]) == config.tags.count
    for tag in summary["tags"]:
        assert tag["packets_ok"] >= max(20, 0.9 * (tag["packets_ok"] + tag["packets_failed"]))
    assert all(block.precoder_age_blocks >= 1 for block in blocks if block.turns)
    # The gaps for new frames count as air time.
    assert summary["air_time_s"] > 1.01 * sum(block.duration_s for block in blocks)
