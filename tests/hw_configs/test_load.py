import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hw_configs import ConfigError, load_config, override, profiles, with_scheme
from hw_configs.load import keys
from hw_configs.render import to_toml

CLEAN = """\
extends = "sim-paper"
[radio]
frequency_hz = 868e6
antennas = 2
[tags]
count = 2
names = ["Tür", "b"]
[frontend]
latency_s = 0.0005
"""


def load_bytes(tmp_path, data):
    (tmp_path / "mine.toml").write_bytes(data)
    return load_config(tmp_path / "mine.toml")


def test_a_file_extends_a_profile_and_set_comes_last(tmp_path):
    (tmp_path / "base.toml").write_text(CLEAN, "utf-8")
    (tmp_path / "top.toml").write_text('extends = "base.toml"\nradio.antennas = 3\n')
    config = load_config(str(tmp_path / "top.toml"), ["scene.field_m=20"])
    assert (config.radio.antennas, config.radio.frequency_hz) == (3, 868e6)
    assert (config.scene.field_m, config.frontend.noise_dbm) == (20, -140)


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("[radio]", "[Radio]").replace("sim-paper", "SIM-Paper").encode(),
        CLEAN.replace("frequency_hz", "Frequency_Hz").encode(),
        CLEAN.replace("868e6", '"868 MHz"').encode(),
        CLEAN.replace("868e6", "868 mhz  # the European band").encode(),
        CLEAN.replace("868e6", "0,868GHz").encode(),
        CLEAN.replace("0.0005", "0,5 ms").encode(),
        CLEAN.replace("0.0005", "500 \u00b5s").encode(),
        CLEAN.replace('"sim-paper"', "\u201csim-paper\u201d").encode(),
        CLEAN.replace("antennas = 2", "antennas = 2.0").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    assert load_bytes(tmp_path, data) == load_bytes(tmp_path, CLEAN.encode())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "holds no settings"),
        (CLEAN.encode("cp1252"), "line 7.*UTF-8"),
        (CLEAN.encode()[:26], "not valid TOML"),
        (b"#" * (2**20 + 1), "over 1 MiB"),
        (b"version = 2", "Upgrade"),
        (b'extends = "mine.toml"', "extends itself"),
        (b'extends = "sim-lap"', "Profiles: .*sim-lab"),
        (b"antennas = 2", "Did you mean radio.antennas"),
        (b"radio = 2", r"Write \[radio\]"),
        (b"[radoi]\nantennas = 2", "Did you mean radio"),
        (b"[radio]\nantennas = 2\nAntennas = 3", "twice"),
        (b"[radio]\nantennas = true", "not a number"),
        (b"[radio]\nantennas = " + b"[" * 5000, "not valid TOML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_name_their_cause(tmp_path, data, message):
    with pytest.raises(ConfigError, match=message):
        load_bytes(tmp_path, data)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("radio.antenas=2", "radio.antenas.*Did you mean radio.antennas"),
        ("radio.frequency_mhz=915", "Did you mean radio.frequency_hz"),
        ("radio.frequency_hz=915", "radio.frequency_hz.*from 4.7e"),
        ("radio.frequency_hz=10 dBm", "radio.frequency_hz.*one of Hz, kHz, MHz"),
        ("radio.antennas=1000000", "radio.antennas.*from 1 to 32"),
        ("radio.antennas=2.5", "radio.antennas.*whole number"),
        ("scene.field_m=1,500", "thousands or decimals"),
        ("scene.field_m=nan", "scene.field_m"),
        ("scene.field_m=1", "at least 2"),
        ("scheme.design=best", "scheme.design.*one of fast"),
        ("tags.weights=1,2", "tags.weights has 2 entries"),
        ("tags.count", "has no value"),
    ],
)
def test_bad_settings_name_the_key_and_what_is_allowed(assignment, message):
    with pytest.raises(ConfigError, match=message):
        load_config("sim-lab", [assignment])


@given(st.sampled_from(sorted(keys())), st.text(max_size=8) | st.floats() | st.integers())
def test_any_value_loads_or_is_refused_plainly(key, value):
    try:
        config = load_config("sim-lab", {key: value})
    except ConfigError as error:
        config, message = None, str(error)
    assert config or key.split(".")[1] in message


@pytest.mark.parametrize("name", profiles())
def test_a_printed_configuration_loads_back(tmp_path, name):
    config = override(load_config(name), {"tags.count": 1, "tags.names": ['"\\\x1b[2J\n']})
    assert "\x1b" not in to_toml(config)
    assert load_bytes(tmp_path, to_toml(config).encode()) == config


def test_sim_paper_has_the_papers_defaults():
    config = load_config("sim-paper")
    assert (config.radio.antennas, config.tags.count, config.scene.field_m) == (4, 4, 100)
    assert config.frame.block_samples / config.radio.sample_rate_hz == 1e-3
    assert (config.radio.power_dbm, config.frontend.noise_dbm) == (30, -140)
    assert with_scheme(config, "paper").scheme.design == "nelder-mead"
    with pytest.raises(ConfigError, match="Schemes: default"):
        with_scheme(config, "best")
