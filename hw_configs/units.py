"""Read numbers as people type them: `915e6`, `915 MHz`, `0,5 ms`."""

import re
from decimal import Decimal

# For each ending of a key: the units that its value may carry, with their factors.
UNITS: dict[str, dict[str, str]] = {
    "_hz": {"Hz": "1", "kHz": "1e3", "MHz": "1e6", "GHz": "1e9", "kS/s": "1e3", "MS/s": "1e6"},
    "_s": {"s": "1", "ms": "1e-3", "us": "1e-6", "ns": "1e-9"},
    "_m": {"m": "1", "cm": "1e-2", "km": "1e3"},
    "_db": {"dB": "1"},
    "_dbi": {"dBi": "1"},
    "_dbm": {"dBm": "1"},
    "_dbfs": {"dBFS": "1"},
    "_deg": {"deg": "1"},
    "_ppm": {"ppm": "1"},
}
_NUMBER = re.compile(r"([-+]?(?:\d[\d_]*(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d{1,3})?)\s*(\D*)")
# The minus sign, micro sign and Greek mu that word processors put in.
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00b5": "u", "\u03bc": "u"})


def units_of(key: str) -> dict[str, str]:
    """Return the units that suit `key`, with their factors."""
    return next((units for ending, units in UNITS.items() if key.endswith(ending)), {})


def parse_number(text: str, key: str) -> float:
    """Return `text` in the unit that ends `key`, or raise ValueError with the reason."""
    match = _NUMBER.fullmatch(text.translate(_TYPOGRAPHY).strip())
    if not match:
        raise ValueError("that is not a number")
    digits, unit = match.groups()
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", digits):
        raise ValueError("the comma could mark thousands or decimals, so use a point or no mark")
    factors = {name.lower(): factor for name, factor in units_of(key).items()} | {"": "1"}
    if unit == "mHz":
        raise ValueError("mHz could mean millihertz or MHz")
    if unit.lower() not in factors:
        allowed = ", ".join(units_of(key))
        raise ValueError(f"the unit must be one of {allowed}" if allowed else "it takes no unit")
    return float(
        Decimal(digits.replace(",", ".").replace("_", "")) * Decimal(factors[unit.lower()])
    )


def from_db(level_db: float | None) -> float:
    """Return a power ratio. A level that is switched off (None) gives 0."""
    return 0.0 if level_db is None else float(10 ** (level_db / 10))


def watts(level_dbm: float | None) -> float:
    """Return a power in watts. A level that is switched off (None) gives 0."""
    return from_db(level_dbm) / 1000
