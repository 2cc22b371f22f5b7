"""Which problems are so large that their inner loops must read the clock.

A search looks at its deadline between boxes. That is often enough for most problems, whose relaxations take
a fraction of a second in all. They are always finished, so that even `time_limit=0` gives a good bound.
"""

from __future__ import annotations

from ..arrays.program import Program
from ..arrays.region import Region
from ..support.clock import Deadline, StepTimer
from .newton import row_numbers
from .objectives import peak

#: A step of Newton's method is long if it holds this many floats. It then takes about 10 ms.
LONG_STEP_FLOATS = 1e6


def has_long_steps(program: Program, region: Region) -> bool:
    """Whether one step for all the problems of this program takes long."""
    problems = len(program.width)
    return problems * (peak(program) + row_numbers(region)) >= LONG_STEP_FLOATS


def timer_for(program: Program, region: Region, deadline: Deadline | None, reserve: int = 0) -> StepTimer:
    """The timer for work on this program. `StepTimer` explains the arguments."""
    reads_clock = deadline is not None and has_long_steps(program, region)
    return StepTimer(deadline, reads_clock, reserve)
