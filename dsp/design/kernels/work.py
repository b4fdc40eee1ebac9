"""What each operation costs, in units of work: about a nanosecond on a desktop core.

A kernel cannot read a clock, so it counts its work to keep to a budget. The coefficients need only
be roughly right, since `time_budget` learns how long a unit takes. N antennas serve K of M tags.
"""

from dsp.jit import subroutine


@subroutine
def reception_work(n: int, sources: int, cancel: bool) -> float:
    return 100.0 + sources * (8.0 * n + (1 + cancel) * sources * (12.0 + 0.64 * sources))


@subroutine
def linearisation_work(n: int, k: int, rows: int) -> float:
    return 200.0 + n * (rows + k + n) * (0.5 * n + k)


@subroutine
def active_set_work(rows: int, new_rows: int) -> float:
    return 40.0 + rows * rows * (3.0 + 0.1 * new_rows)


@subroutine
def start_work(n: int, k: int) -> float:
    return 100.0 + n * (n + 2 * k) * (4.0 + 0.3 * n)


@subroutine
def pivot_work(m: int, columns: int) -> float:
    return 40.0 + 0.25 * m * m + 4.0 * columns


@subroutine
def recruiting_work(n: int, k: int, m: int) -> float:
    return m * (4.0 + n + k)


@subroutine
def packing_work(m: int, columns: int) -> float:
    return 100.0 + 6.0 * columns + 20.0 * m
