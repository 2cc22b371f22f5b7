"""Which problems are so large that their inner loops must read the clock.

A search looks at its deadline between boxes. That is often enough for most problems, whose relaxations take
a fraction of a second in all. They are always finished, so that even `time_limit=0` gives a good bound.
"""

from __future__ import annotations

from ..arrays import footprint
from ..arrays.program import Program
from ..arrays.region import Region
from ..support.clock import UNTIMED, Deadline, StepTimer
from .newton import row_numbers
from .objectives import peak

#: A step of Newton's method is long if it holds this many floats. It then takes about 15 ms.
LONG_STEP_FLOATS = 1e6
#: Until a step has been timed, it is taken to need this many seconds for each float of a certificate.
_SECONDS_PER_FLOAT = 2.5e-8


def timer_for(program: Program, region: Region, deadline: Deadline | None, reserve: int = 0) -> StepTimer:
    """The timer for work on all the problems of this program. `StepTimer` explains the arguments."""
    if deadline is None:
        return UNTIMED
    problems = len(program.width)
    is_long = problems * (peak(program) + row_numbers(region)) >= LONG_STEP_FLOATS
    step = problems * footprint.certificate(program) * _SECONDS_PER_FLOAT
    return StepTimer(deadline, reads_clock=is_long, reserve=reserve, step=step)
