"""Time budgets for the kernels, which count their work because they cannot read a clock."""

import math
import time

# What a kernel starts with when nothing limits it. Doubles still count single units from here.
UNLIMITED = 1e15


class Pace:
    """Learns how long a unit of the kernels' work takes on this machine."""

    def __init__(self) -> None:
        self._unit_s = 1e-9

    def allowance(self, budget_s: float | None, began_s: float) -> float:
        """The work that fits in what is left of a budget that began at `perf_counter` `began_s`."""
        if budget_s is None:
            return UNLIMITED
        if math.isnan(budget_s) or budget_s < 0:
            raise ValueError(f"budget_s must be 0 or more, or None for no limit, not {budget_s}")
        return min((budget_s - (time.perf_counter() - began_s)) / self._unit_s, UNLIMITED)

    def learn(self, work: float, elapsed_s: float) -> None:
        """Note one run. A run that compiled or was interrupted counts as only somewhat slow."""
        if work > 2e4:
            self._unit_s += 0.2 * (min(elapsed_s / work, 2 * self._unit_s) - self._unit_s)
