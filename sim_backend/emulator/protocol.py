"""Read a request of IIOD's text protocol, as libiio 0.x speaks it."""

import re
from typing import NamedTuple

from sim_backend.emulator.devices import refusal

MAX_LINE_BYTES = 1024
MAX_VALUE_BYTES = 2**16

_DEVICE = r" (?P<device>[!-~]+)"
_NUMBER = r" (?P<number>[0-9]{1,12})"
_ATTRIBUTE = (
    r"(?: (?P<scope>INPUT|OUTPUT) (?P<channel>[!-~]+)| (?P<table>DEBUG|BUFFER))?"
    r" (?P<attribute>[!-~]+)"
)
_GRAMMAR = {
    verb: re.compile(rest, re.IGNORECASE)
    for verb, rest in {
        "PRINT": "",
        "VERSION": "",
        "EXIT": "",
        "TIMEOUT": _NUMBER,
        "READ": _DEVICE + _ATTRIBUTE,
        "WRITE": _DEVICE + _ATTRIBUTE + _NUMBER,
        "SET": _DEVICE + " BUFFERS_COUNT" + _NUMBER,
        "GETTRIG": _DEVICE,
        "OPEN": _DEVICE + _NUMBER + r" (?P<mask>(?:[0-9a-f]{8})+)(?P<cyclic> CYCLIC)?",
        "READBUF": _DEVICE + _NUMBER,
        "WRITEBUF": _DEVICE + _NUMBER,
        "CLOSE": _DEVICE,
    }.items()
}


class Request(NamedTuple):
    """One line from a client. What its verb does not have is empty."""

    verb: str
    device: str = ""
    scope: str = ""  # INPUT, OUTPUT, DEBUG or BUFFER
    channel: str = ""
    attribute: str = ""
    number: int = 0  # bytes, samples, buffers or milliseconds
    mask: int = 0
    cyclic: bool = False


def parse_request(line: bytes) -> Request | None:
    """Return the request on a line, or None for a blank one. Raises OSError for all else."""
    if len(line) > MAX_LINE_BYTES or not line.isascii():
        raise refusal()
    words = [word.decode() for word in line.split()]
    if not words:
        return None
    verb = words[0].upper()
    match = verb in _GRAMMAR and _GRAMMAR[verb].fullmatch(" ".join(["", *words[1:]]))
    if not match:
        raise refusal()
    part = {name: text for name, text in match.groupdict().items() if text}.get
    return Request(
        verb,
        part("device", ""),
        part("scope", part("table", "")).upper(),
        part("channel", ""),
        part("attribute", ""),
        int(part("number", "0")),
        int(part("mask", "0"), 16),
        bool(part("cyclic")),
    )
