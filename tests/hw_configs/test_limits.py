import pytest

from hw_configs import ConfigError, load_config
from hw_configs.boards import BOARDS, board_for, check_board, transmit_gain_db
from hw_configs.regions import check_region, levels_dbm


def amplified(profile, power_dbm, **changes):
    settings = {"board.amplifier_gain_db": 33, "radio.antenna_power_dbm": 40}
    named = {key.replace("__", "."): value for key, value in changes.items()}
    return load_config(profile, settings | named | {"radio.power_dbm": power_dbm})


@pytest.mark.parametrize("name", BOARDS)
def test_every_profile_suits_its_board_and_every_region(name):
    assert check_board(load_config(name)).name == name
    for region, hertz in (("fcc", 915e6), ("etsi", "866.3 MHz"), ("ETSI_upper", 917.5e6)):
        config = load_config(name, {"region.name": region, "radio.frequency_hz": hertz})
        assert check_region(config).dwell_s in (0.4, 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("radio.antennas=3", "has 2"),
        ("radio.antenna_power_dbm=7.5", "to 7 on this board"),
        ("radio.antenna_power_dbm=-85", "from -82.5"),
        ("radio.sample_rate_hz=500e3", "from 521000"),
        ("radio.sample_rate_hz=40e6", r"to 3.072e\+07"),
        ("radio.tone_offset_hz=0", "cannot be 0"),
    ],
)
def test_what_a_board_cannot_do(change, message):
    with pytest.raises(ConfigError, match=message):
        check_board(load_config("pluto-2r2t", [change]))


def test_without_a_model_the_smallest_board_is_taken():
    names = [board_for(load_config("sim-lab", {"radio.antennas": n})).name for n in (1, 2, 3, 4)]
    assert names == ["pluto", "pluto-2r2t", "fmcomms5", "fmcomms5"]


def test_the_attenuator_errs_towards_less_power():
    assert transmit_gain_db(load_config("pluto", {"radio.antenna_power_dbm": 3.9})) == -3.25


@pytest.mark.parametrize(
    ("profile", "changes", "most_dbm"),
    [
        ("pluto", {"region__name": "fcc"}, 30),  # 1 W with 6 dBi
        ("pluto", {"region__name": "fcc", "region__antenna_gain_dbi": 0}, 30),
        ("pluto", {"region__name": "fcc", "region__antenna_gain_dbi": 9}, 27),
        ("pluto", {"region__name": "fcc", "region__cable_loss_db": 2}, 32),
        ("fmcomms5", {"region__name": "fcc"}, 23.9),  # less 10 log10(4)
        ("pluto", {"region__name": "etsi", "radio__frequency_hz": 865.7e6}, 29.1),  # 2 W ERP
        ("pluto", {"region__name": "etsi-upper", "radio__frequency_hz": 916.3e6}, 32.1),
    ],
)
def test_power_limits_count_the_antennas_and_the_array(profile, changes, most_dbm):
    check_region(amplified(profile, most_dbm, **changes))
    with pytest.raises(ConfigError, match=f"power_dbm to {most_dbm} or less"):
        check_region(amplified(profile, most_dbm + 0.1, **changes))


def test_levels():
    assert levels_dbm(load_config("fmcomms5"), 2) == pytest.approx((10.01, 22.03), abs=0.01)


@pytest.mark.parametrize(("region", "hertz"), [("fcc", 868e6), ("etsi", 866e6), ("etsi", 916.3e6)])
def test_frequencies_outside_the_plan(region, hertz):
    with pytest.raises(ConfigError, match="does not allow"):
        check_region(load_config("pluto", {"region.name": region, "radio.frequency_hz": hertz}))


def test_a_radio_that_cannot_hop_stays_on_the_bench():
    check_region(load_config("pluto"), keeps_dwell=False)
    with pytest.raises(ConfigError, match="neither hop nor pause"):
        check_region(load_config("pluto", {"region.name": "fcc"}), keeps_dwell=False)
