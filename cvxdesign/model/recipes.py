"""What a covariance says about how it is fitted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple


class Recipe(NamedTuple):
    """How a covariance is fitted.

    A fit estimates the values of the `parts`. `named` turns those into the parameters that it reports, and
    `arguments` turns these into what the constructor takes.
    """

    #: Its name in `fit`.
    word: str
    #: Σ as a sum of independent parts: a subject's "level", their "line", a "nugget" at each time, or a
    #: Markov chain over "occasions" or in "time". `fitting/parts.py` lists the values of each.
    parts: tuple[Literal["level", "line", "nugget", "occasions", "time"], ...]
    #: From the parts' values, which may be complex, to the parameters that `_slopes` names.
    named: Callable[..., Sequence[Any]] = lambda *values: values
    #: From those parameters to the constructor's arguments.
    arguments: Callable[..., Sequence[Any]] = lambda *values: values
    #: What it means when each part alone is zero, if not what it usually does.
    limits: tuple[str, ...] = ()


#: What a fit says when it ends at the upper limit of a correlation.
RHO_ONE = "rho is estimated as 1, which says that subjects do not vary from one occasion to the next"
#: What a fit says when it ends at the lower limit of a correlation.
RHO_ZERO = "rho is estimated as 0, which says that a subject's occasions are unrelated"
