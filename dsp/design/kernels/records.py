"""The memory that the kernels share, as NumPy records sized for the largest problem.

A record reaches a kernel as one pointer. With 4 x 4 matrices, passing and allocating separate
arrays would cost more than the arithmetic.
"""

import threading
from typing import Any

import numpy as np

MAX_ANTENNAS = 32
MAX_TAGS = 64
MAX_STEPS = 32
MAX_STARTS = 64
MAX_COLUMNS = 640

# The leakage's phase noise is handled as one more tag, with this index.
HUM = MAX_TAGS

# Of a real tag's power, the part that filter asymmetry and phase drift put in its quadrature.
QUADRATURE = 0.02

# What an ascent maximises.
MARGIN = 0  # min log(SINR / need)
RATE = 1  # min log(log(1 + SINR) / weight)
TOTAL = 2  # log sum(price * rate)

# The scheduler's modes.
SHARE, TOGETHER, ONE_AT_A_TIME = range(3)

Record = Any

# Rows are padded, because a stride of a power of two maps them all to the same cache sets.
_N = MAX_ANTENNAS + 2
_M = MAX_TAGS + 2
_AXES = 2 * _M
_LIMITS = 2 * MAX_ANTENNAS + 1
_ROWS = MAX_TAGS + _LIMITS + 3


_LADDER = {
    "steps": "i8",  # 0 for Shannon rates
    "step_need": ("f8", (MAX_STEPS,)),
    "step_rate": ("f8", (MAX_STEPS,)),
    "step_exponent": ("f8", (MAX_STEPS,)),  # of the power law from this step up to the next
}


def _record(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


WORK = _record(
    # The scene, in units where the noise is white and the noise and the power are both 1.
    antennas="i8",
    tags="i8",
    real="i8",
    cancel="i8",
    hums="i8",  # 1 with phase noise
    weighted="i8",
    limits="i8",
    residual="f8",
    antenna_cap="f8",
    noise_floor="f8",  # above 1 only where the SNR is beyond what doubles resolve
    whitener=("c16", (_N, _N)),
    back=("c16", (_M, _N)),  # unit u
    forward=("c16", (_M, _N)),  # unit v
    gram=("c16", (_M, _M)),  # u_i^H u_j
    snr=("f8", (_M,)),  # of a tag alone in its own beam
    other_snr=("f8", (_M,)),  # as fitted, before the error is allowed for
    error=("f8", (_M,)),
    weight=("f8", (_M,)),
    hum=("c16", (_N, _N)),  # j sqrt(phase noise) leakage
    limit=("c16", (_LIMITS, _N)),  # rows with |row @ f| <= 1
    # One group, and how it is received. A tag has two real axes: in phase and in quadrature.
    size="i8",
    member=("i8", (_M,)),
    f=("c16", (_N,)),
    noise="f8",
    lit=("c16", (_M,)),  # v^T f
    turn=("c16", (_M,)),  # its phase
    signal=("f8", (_M,)),
    left=("f8", (_M,)),  # power on each axis after cancellation
    amplitude=("f8", (_AXES,)),
    inverse=("f8", (_AXES, _AXES)),
    pivot=("f8", (_AXES,)),
    mix=("f8", (_M, _AXES)),  # each tag's column of the inverse at its turn
    rank=("i8", (_M,)),
    order=("i8", (_M,)),
    order_need=("f8", (_M,)),
    by_need="i8",
    sinr=("f8", (_M,)),
    noise_part=("f8", (_M,)),
    filter=("c16", (_M, _N)),
    detector=("c16", (_M, _N)),
    # The ascent.
    goal="i8",
    effort="f8",  # what is left to spend, in about nanoseconds
    **_LADDER,
    need=("f8", (_M,)),
    price=("f8", (_M,)),
    pull=("f8", (_M,)),  # d score / d log SINR
    stiffness=("f8", (_M, _M)),
    score=("f8", (_ROWS,)),
    level=("f8", (_ROWS,)),
    slope=("c16", (_ROWS, _N)),
    metric=("c16", (_N, _N)),
    vector=("c16", (_N,)),
    held_f=("c16", (_N,)),
    held_sinr=("f8", (_M,)),
    limit_dual=("f8", (_LIMITS,)),
    row_limit=("i8", (_ROWS,)),
    # The quadratic programme of one step.
    dual=("f8", (_ROWS,)),
    overlap=("f8", (_ROWS, _ROWS)),
    factor=("f8", (_ROWS, _ROWS)),
    active=("i8", (_ROWS,)),
    towards=("f8", (_ROWS,)),
    balance=("f8", (_ROWS,)),
    # The search from many starts.
    seed="i8",
    target=("f8", (_M,)),
    aim=("c16", (_M,)),
    start_f=("c16", (MAX_STARTS, _N)),
    start_score=("f8", (MAX_STARTS,)),
    start_stage=("i8", (MAX_STARTS,)),
)

PLAN = _record(
    # Settings.
    mode="i8",
    max_groups="i8",
    group_overhead="f8",
    grant_overhead="f8",
    **_LADDER,
    step_overhead=("f8", (MAX_STEPS,)),
    # Kept from block to block.
    blocks="i8",
    last_value="f8",
    together_value="f8",
    last_forward=("c16", (_M, _N)),
    served=("f8", (_M,)),
    # Candidate groups: first each tag alone, then all together, then those that were found.
    columns="i8",
    size=("i8", (MAX_COLUMNS,)),
    member=("i8", (MAX_COLUMNS, _M)),
    step=("i8", (MAX_COLUMNS, _M)),
    sinr=("f8", (MAX_COLUMNS, _M)),
    gain=("f8", (MAX_COLUMNS, _M)),  # rate over the tag's rate alone
    f=("c16", (MAX_COLUMNS, _N)),
    overhead=("f8", (MAX_COLUMNS,)),
    cost=("f8", (MAX_COLUMNS,)),
    airtime=("f8", (MAX_COLUMNS,)),
    best_airtime=("f8", (MAX_COLUMNS,)),
    share=("f8", (MAX_COLUMNS,)),
    best_value="f8",
    stretch="f8",  # blocks that the best schedule needs
    # The linear programme.
    present=("i8", (_M,)),
    alone=("f8", (_M,)),  # rate
    demand=("f8", (_M,)),  # airtime alone for a weighted rate of 1; 0 if not served
    price=("f8", (_M,)),
    covered=("f8", (_M,)),
    basis=("i8", (_M,)),
    basis_inverse=("f8", (_M, _M)),
    amount=("f8", (_M,)),
    entering=("f8", (_M,)),
    # Growing a group.
    taken=("i8", (_M,)),
    worth=("f8", (_M,)),  # of meeting a tag's whole demand
    # The answer: columns in the order of service.
    groups="i8",
    chosen=("i8", (_M,)),
)


class Memory:
    """One zeroed record, with a view of each of its fields."""

    def __init__(self, layout: np.dtype[Any]) -> None:
        block = np.zeros(1, layout)
        # Numba takes an array of one record 20 times faster than the record itself.
        self.block: Record = block
        self.field: dict[str, Any] = {name: block[name][0, ...] for name in layout.names or ()}


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.memory = Memory(WORK)


scratch = _PerThread()
