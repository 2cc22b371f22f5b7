"""A design that estimates the targets, for a search that was stopped before it had one.

Any other design is no answer at all, so this work goes on past the time limit.
"""

from __future__ import annotations

import numpy as np

from ..arrays.loss import loss
from ..arrays.program import Program
from ..arrays.region import Region
from ..solvers.timing import timer_for
from ..support.checks import Array
from ..support.clock import Deadline
from .exchange import exchange_until_estimable
from .pricing import rough_optimum
from .visits import new_search

#: Where exchanges do not reach such a design, a search gets so many seconds.
_SEARCH_SECONDS = 1.0


def estimable_design(program: Program, region: Region, design: Array) -> Array:
    """An allowed whole-number design that estimates the targets, if one is found from this `design`."""
    design = exchange_until_estimable(program, region, design)
    if np.isfinite(loss(program, design[None]).pooled[0]):
        return design
    deadline = Deadline.after(_SEARCH_SECONDS)
    relaxation = rough_optimum(program, region, timer_for(program, region, deadline))
    search = new_search(program, region, design, relaxation, deadline)
    search.run()
    return search.design
