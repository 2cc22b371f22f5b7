"""A report's two figures: the schedule, and the power."""

from __future__ import annotations

import base64
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from ..model.targets import label
from ..plot.axis import time_label
from ..plot.powers import draw_power
from ..plot.schedules import draw_schedules
from ..study.arguments import PowerArguments
from ..study.study import Study
from ..support.checks import MissingExtraError
from ..support.display import PANELS_IN_A_ROW, picture
from .case import Case

#: Without a test, so many parameters get a power curve.
_CURVES = 6
#: The width of the report's text, in inches.
_WIDTH = 6.8
#: The height of a row of panels, in inches.
_HEIGHT = 3.0
#: A figure of more than two panels is drawn this much wider, and the page scales it down.
_CROWDED = 1.3
#: A warning points to the user's call of `report`, which lies so many calls above `figures`, counting it.
_CALLER = 5

Panel = Callable[[Any], object]


def figures(case: Case, unit: str | None) -> dict[str, str]:
    """Each as a PNG file in base 64, by its name in the template. There are none without Matplotlib."""
    study = Study(case.study.planned_model, case.as_run.assignment)

    def schedules(ax: Any) -> None:
        draw_schedules(study, ax).set_xlabel(time_label(unit))

    powers = [functools.partial(draw_power, study, arguments) for arguments in _power_arguments(case)]
    try:
        drawn = {"design": _drawn([schedules])}
        if powers:
            drawn["power"] = _drawn(powers)
    except MissingExtraError as error:
        warnings.warn(f"The report has no figures. {error}", stacklevel=_CALLER)
        return {}
    return drawn


def _power_arguments(case: Case) -> list[PowerArguments]:
    """One panel for the report's test or, without one, a panel for each target that can be estimated."""
    test = case.test
    shared = PowerArguments(
        subjects=case.size, power=case.wanted_power, alpha=test.alpha, test=test.kind, sides=test.sides
    )
    requirement = case.study.requirement
    if requirement is not None:
        return [shared._replace(target=requirement.target, effect=requirement.goal)]
    errors = case.errors(case.study.model)
    estimable = [target for target in case.targets() if errors[label(target)] < math.inf]
    return [shared._replace(target=target) for target in estimable[:_CURVES]]


def _drawn(panels: Sequence[Panel]) -> str:
    rows = math.ceil(len(panels) / PANELS_IN_A_ROW)
    width = _CROWDED * _WIDTH if len(panels) > 2 else _WIDTH
    return base64.b64encode(picture(panels, "png", (width, rows * _HEIGHT))).decode()
