"""The criteria that have a one-letter name."""

from __future__ import annotations

from ..constraints import Constraint
from ..errors import InputError
from ..support.checks import choice, show, uncalled
from .base import Criterion
from .determinant import DOptimal
from .eigenvalue import EOptimal
from .largest import GOptimal
from .trace import AOptimal, IOptimal

#: These criteria can be given by their letter. "c" is not among them, since it needs a target.
BY_LETTER: dict[str, Criterion] = {
    "D": DOptimal(),
    "A": AOptimal(),
    "E": EOptimal(),
    "I": IOptimal(),
    "G": GOptimal(),
}


def as_criterion(criterion: Criterion | str) -> Criterion:
    """What a user gave as a criterion, as one of our objects."""
    if isinstance(criterion, Criterion):
        return criterion
    if isinstance(criterion, str) and criterion.lower() != "c":
        letter = criterion if criterion in BY_LETTER else choice("criterion", criterion, BY_LETTER)
        return BY_LETTER[letter]
    message = (
        f"criterion={show(criterion)} is not complete or not a criterion. "
        "Give 'D', 'A', 'E', 'I', 'G', or an object such as COptimal('slope')."
    )
    message += uncalled(criterion)
    if isinstance(criterion, Constraint):
        message += " Limits go in constraints=[...]."
    raise InputError(message)
