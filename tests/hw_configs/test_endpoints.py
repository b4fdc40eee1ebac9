import pytest

from hw_configs import ConfigError
from hw_configs.endpoints import endpoint, stream_endpoints


@pytest.mark.parametrize(
    "text", ["5556", ":5556", " TCP://LocalHost:5556/ ", "127.0.0.1:5556", "tcp://:5556"]
)
def test_without_another_host_an_endpoint_is_on_loopback(text):
    assert endpoint(text, bind=True) == "tcp://127.0.0.1:5556"


@pytest.mark.parametrize(
    "text", ["", "tcp://host", "70000", "udp://a:1", "ip:pluto", "ipc://", "-1"]
)
def test_nonsense_is_refused(text):
    with pytest.raises(ConfigError, match="no ZeroMQ endpoint"):
        endpoint(text, bind=True)


def test_wildcards_are_only_for_binding():
    assert endpoint("tcp://*:0", bind=True) == "tcp://*:*"
    with pytest.raises(ConfigError, match="Cannot connect"):
        endpoint("tcp://*:5556", bind=False)


def test_an_ipc_endpoint_never_replaces_a_file(tmp_path):
    (tmp_path / "thesis").write_text("")
    with pytest.raises(ConfigError, match="replace"):
        endpoint(f"ipc://{tmp_path}/thesis", bind=True)


def test_a_radio_has_two_endpoints():
    both = ("tcp://127.0.0.1:5600", "tcp://127.0.0.1:5601")
    assert stream_endpoints("tcp://localhost:5600") == stream_endpoints("5600, 5601") == both
    for uri in ("tcp://bench.invalid:5600", "5600,5600", "5600,0", "65535"):
        with pytest.raises(ConfigError):
            stream_endpoints(uri)
