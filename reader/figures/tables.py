"""Write rows as CSV and as Markdown."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from reader.figures.style import Row, is_number, text_of

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(path: Path, rows: Sequence[Row]) -> Path:
    """Write one column for each key of any row. A missing or undefined number is left empty."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([_cell(row.get(column, "")) for column in columns] for row in rows)
    return path


def markdown(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    """Return a Markdown table."""
    table = [header, ["---"] * len(header), *lines]
    return "".join(f"| {' | '.join(line)} |\n" for line in table)


def with_error(value: float, error: float) -> str:
    """Write a mean and its standard error, to the error's second digit."""
    if not 0 < error < math.inf:
        return f"{value:.3g}"
    if error < 1e-5:
        return f"{value:.3g} ± {error:.1g}"
    digits = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def _cell(value: Any) -> Any:
    if is_number(value):
        return value if math.isfinite(value) else ""
    text = text_of(value)
    # The apostrophe keeps a spreadsheet from running the cell as a formula.
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
