"""Which method solves which problem.

"lmi" and "socp" are conic programs in CVXPY. "newton" and "epigraph" are the package's own interior-point
method, for smooth criteria and for the others.
"""

from __future__ import annotations

from ..arrays.program import Program
from ..errors import InputError
from ..support.checks import choice
from . import lmi

METHODS = ("auto", "lmi", "socp", "newton", "epigraph")
# "auto" chooses the LMI where it is quick, which means about 0.1 s.
#: The LMI is quick up to this many points.
_QUICK_POINTS = 30
#: It is quick up to this many blocks, counted over all scenarios.
_QUICK_BLOCKS = 12
#: The effects of clusters enlarge every block's cone, so each counts as so many.
_COST_OF_CLUSTERS = 2
#: It is quick up to this many rows in its largest semidefinite cone.
_QUICK_ORDER = 20


def interior_method(program: Program) -> str:
    """The name of the interior-point method that fits."""
    return "newton" if program.smooth else "epigraph"


def choose_method(program: Program, method: str) -> str:
    """The method that will run, for the one that was asked for."""
    method = choice("method", method, METHODS)
    if method == "auto":
        blocks = program.blocks.weight.size * (_COST_OF_CLUSTERS if program.cluster_effects else 1)
        quick = (
            program.points <= _QUICK_POINTS
            and blocks <= _QUICK_BLOCKS
            and max(lmi.cones(program)) <= _QUICK_ORDER
        )
        return "lmi" if quick else interior_method(program)
    if method == "newton" and not program.smooth:
        raise InputError(
            "method='newton' needs a smooth criterion, and E, G and maximin are not smooth. "
            "Use method='auto', 'lmi' or 'epigraph'."
        )
    return interior_method(program) if method == "epigraph" else method
