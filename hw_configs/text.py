"""Turn the bytes of a text file into text, however an editor or a spreadsheet saved it."""

import codecs

from hw_configs.errors import ConfigError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """Name the codec of a file that starts with `head`. The codec drops a byte-order mark."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Latin letters in UTF-16 have a zero in every other byte.
    even, odd = head[0:256:2].count(0), head[1:256:2].count(0)
    if max(even, odd) > len(head[:256]) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def decode_text(data: bytes, name: object) -> str:
    """Decode a whole file, with plain newlines. `name` is for the error message."""
    try:
        text = data.decode(detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ConfigError(
            f"{name}, line {line}: the text is not UTF-8 or UTF-16. Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
