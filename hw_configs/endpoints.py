"""ZeroMQ endpoints, as people type them."""

import re
from pathlib import Path

from hw_configs.errors import ConfigError

LOOPBACK = "127.0.0.1"
_TCP = re.compile(r"(?:tcp://)?(?:(\*|[a-z0-9._-]*|\[[0-9a-f:]+\]):)?([0-9]{1,5}|\*)/?")


def endpoint(text: str, *, bind: bool) -> str:
    """Return the endpoint that `text` means. Without a host it is on loopback.

    To bind, port 0 asks for a free one.
    """
    text = str(text).strip()
    if text.lower().startswith("ipc://") and text[6:] and text.isprintable():
        path = Path(text[6:])
        # ZeroMQ deletes whatever has the name that it binds to.
        if bind and len(text) < 200 and path.exists() and not path.is_socket():
            raise ConfigError(f"{text} would replace a file. Choose another name.")
        return f"ipc://{text[6:]}"
    found = _TCP.fullmatch(text.lower())
    # ZeroMQ would take a port past 65535 modulo 65536.
    if not found or (port := int(found[2].replace("*", "0"))) > 65535:
        raise ConfigError(
            f"{text[:80]!r} is no ZeroMQ endpoint. Write PORT, tcp://HOST:PORT or ipc://PATH, "
            "with a port up to 65535."
        )
    host = LOOPBACK if found[1] in (None, "", "localhost") else found[1]
    if not bind and (host == "*" or not port):
        raise ConfigError(f"Cannot connect to {text}. Name the host and the port of the other end.")
    return f"tcp://{host}:{port or '*'}"


def stream_endpoints(uri: str) -> tuple[str, str]:
    """Split a ZeroMQ radio's address into where the reader connects and where it binds.

    `uri` is `RECEIVE,TRANSMIT`. On loopback, `RECEIVE` alone transmits on the next port.
    """
    first, comma, second = uri.partition(",")
    receive = endpoint(first, bind=False)
    host, _, port = receive.rpartition(":")
    if not comma and host != f"tcp://{LOOPBACK}":
        raise ConfigError(
            f"Say where the other end finds the transmit stream: {receive},tcp://THIS_HOST:PORT."
        )
    transmit = endpoint(second if comma else str(int(port) + 1), bind=True)
    if transmit == receive or transmit.endswith(":*"):
        raise ConfigError(f"The transmit stream needs a fixed port of its own, not {transmit}.")
    return receive, transmit
