"""What a saved file holds in place of a user's function, and what therefore cannot be checked."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..criteria.base import Criterion, Listed, aim_of
from ..model.custom import Tabulated
from ..model.several import AnyModel, all_arms
from ..model.targets import Gradients

_ON_STAND_INS = (
    "The saved file holds the user's function only as a table of values and derivatives, and the proof is "
    "about that table. The function's name and nominal values, and the cautions on it, are the file's record "
    "and have not been checked."
)
#: What follows a figure that a loaded file states, and that `verify` does not work out again.
RECORD = "This is the saved file's record, and has not been checked."


def has_stand_ins(model: AnyModel, targets: Iterable[Any]) -> bool:
    """Whether a curve or a target is only the table that a file holds of a function."""
    saved_curve = any(isinstance(arm.curve, Tabulated) for arm in all_arms(model))
    return saved_curve or any(isinstance(target, Gradients) for target in targets)


def on_stand_ins(model: AnyModel, criterion: Criterion) -> list[str]:
    """The sentences that say so, for a problem that has any."""
    aimed_at = aim_of(criterion).targets
    targets = (aimed_at.of or ()) if isinstance(aimed_at, Listed) else ()
    return [_ON_STAND_INS] if has_stand_ins(model, targets) else []
