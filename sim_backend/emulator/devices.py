"""IIO devices, channels and attributes, and the XML in which a client learns of them."""

import errno
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

# libiio validates the context, and complains on standard error of whatever is not declared.
_CHILDREN = {
    "context": "(context-attribute | device)*",
    "device": "(channel | attribute | debug-attribute | buffer-attribute)*",
    "channel": "(scan-element?, attribute*)",
}
_XML_ATTRIBUTES = {
    "context": ("name", "description"),
    "context-attribute": ("name", "value"),
    "device": ("id", "name"),
    "channel": ("id", "type", "name"),
    "scan-element": ("index", "format"),
    "attribute": ("name",),
    "debug-attribute": ("name",),
    "buffer-attribute": ("name",),
}


def refusal(code: int = errno.EINVAL) -> OSError:
    """Return the error that a client gets as a negative number."""
    return OSError(code, os.strerror(code))


@dataclass(eq=False)
class Attribute:
    """A value that clients read and write as text. Without `parse` it is read-only."""

    value: Any = None
    parse: Callable[[str], Any] | None = None  # raises ValueError or OSError to refuse
    show: Callable[[Any], str] = str
    written: Callable[[], None] | None = None

    def read(self) -> str:
        """Return the value as the kernel prints it."""
        return self.show(self.value)

    def write(self, text: str) -> None:
        """Take a new value, or raise OSError."""
        if self.parse is None:
            raise refusal(errno.EACCES)
        try:
            self.value = self.parse(text.strip())
        except ValueError:
            raise refusal() from None
        if self.written:
            self.written()


def computed(text: Callable[[], str]) -> Attribute:
    """Return a read-only attribute that follows other state."""
    return Attribute(show=lambda _: text())


def within(text: str, low: float, high: float) -> float:
    """Return the number in `text`, which may end in dB. Raises ValueError if it is out of range."""
    value = float(text.removesuffix("dB"))
    if not (math.isfinite(value) and low <= value <= high):
        raise ValueError(text)
    return value


def whole(value: int, low: float, high: float, **options: Any) -> Attribute:
    """Return an attribute that holds a whole number."""
    return Attribute(value, lambda text: int(within(text, low, high)), **options)


def choice(value: str, words: str, **options: Any) -> Attribute:
    """Return an attribute that holds one of `words`."""
    allowed = words.split()
    return Attribute(value, lambda text: allowed[allowed.index(text)], **options)


class Registers(Attribute):
    """`direct_reg_access`: write an address and read its value, or write both."""

    def __init__(self, values: dict[int, int], sticky: int | None = None) -> None:
        """Bits of the register `sticky` are cleared by writing ones to them."""
        super().__init__(0)
        self.values, self._sticky = values, sticky

    def read(self) -> str:
        return f"0x{self.values.get(self.value, 0):X}"

    def write(self, text: str) -> None:
        try:
            address, *rest = (int(word, 0) for word in text.split())
        except ValueError:
            raise refusal() from None
        if len(rest) > 1 or not all(0 <= n < 2**32 for n in (address, *rest)):
            raise refusal()
        if address & 0x7FFFFFFF > 0xFFFF:
            raise refusal()
        self.value = address
        if rest:
            old = self.values.get(address, 0)
            self.values[address] = old & ~rest[0] if address == self._sticky else rest[0]


@dataclass
class Channel:
    """A channel. One with a `format` carries samples, and its id ends in its index."""

    id: str
    output: bool
    attributes: dict[str, Attribute]
    name: str | None = None
    format: str | None = None


@dataclass(eq=False)
class Device:
    """A device. Clients address it by its place in the context, or by its name."""

    name: str
    channels: list[Channel] = field(default_factory=list)
    attributes: dict[str, Attribute] = field(default_factory=dict)
    debug: dict[str, Attribute] = field(default_factory=dict)
    buffer: dict[str, Attribute] = field(default_factory=dict)

    def find(self, scope: str, channel: str, name: str) -> Attribute:
        """Return an attribute. `scope` is INPUT, OUTPUT, DEBUG, BUFFER or empty."""
        table = {"": self.attributes, "DEBUG": self.debug, "BUFFER": self.buffer}.get(scope)
        for each in self.channels if table is None else ():
            if channel in (each.id, each.name) and each.output == (scope == "OUTPUT"):
                table = each.attributes
        if table is None:
            raise refusal(errno.ENXIO)
        if name not in table:
            raise refusal(errno.ENOENT)
        return table[name]


def context_xml(devices: Iterable[Device], attributes: dict[str, str]) -> str:
    """Return the answer to PRINT."""
    root = Element("context", name="network", description="mimo-reader's board emulator")
    for name, value in attributes.items():
        SubElement(root, "context-attribute", name=name, value=value)
    for number, device in enumerate(devices):
        node = SubElement(root, "device", id=f"iio:device{number}", name=device.name)
        for channel in device.channels:
            _add_channel(node, channel)
        tables = {"": device.attributes, "buffer-": device.buffer, "debug-": device.debug}
        for prefix, table in tables.items():
            for name in table:
                SubElement(node, f"{prefix}attribute", name=name)
    declarations = "".join(
        f"<!ELEMENT {tag} {_CHILDREN.get(tag, 'EMPTY')}>"
        f"<!ATTLIST {tag} {' '.join(f'{name} CDATA #IMPLIED' for name in names)}>"
        for tag, names in _XML_ATTRIBUTES.items()
    )
    head = f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{declarations}]>'
    return head + tostring(root, encoding="unicode")


def _add_channel(device: Element, channel: Channel) -> None:
    node = SubElement(
        device, "channel", id=channel.id, type="output" if channel.output else "input"
    )
    if channel.name:
        node.set("name", channel.name)
    if channel.format:
        index = channel.id.removeprefix("voltage")
        SubElement(node, "scan-element", index=index, format=channel.format)
    for name in channel.attributes:
        SubElement(node, "attribute", name=name)
