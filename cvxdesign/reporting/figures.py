"""A report's two figures: the schedule, and the power."""

from __future__ import annotations

import base64
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..model.targets import label
from ..plot.axis import time_label
from ..plot.powers import draw_power
from ..plot.schedules import draw_schedules
from ..study.arguments import PowerArguments
from ..study.study import Study
from ..support.checks import MissingExtraError
from ..support.display import PANELS_IN_A_ROW, default_style, picture
from ..support.lettering import Lettering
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


class Figure(NamedTuple):
    """A picture, and what its caption must add."""

    png: str  # in base 64
    key: str  # to the names that no font could draw; mostly empty


def figures(case: Case, unit: str | None) -> dict[str, Figure]:
    """Each by its name in the template. There are none without Matplotlib."""
    study = Study(case.study.planned_model, case.as_run.assignment, earlier=case.study.earlier)
    has_search = case.planned.origin is not None

    def schedules(ax: Any) -> None:
        draw_schedules(study, ax).set_xlabel(time_label(unit))

    powers = [functools.partial(draw_power, study, arguments) for arguments in _power_arguments(case)]
    lettering = Lettering()  # shared, so that a stand-in means the same in both figures
    try:
        with default_style():  # a report looks the same whoever writes it
            drawn = {"design": _drawn([schedules], lettering)} if has_search else {}
            if powers:
                drawn["power"] = _drawn(powers, lettering)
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
        return [PowerArguments.of(requirement)._replace(subjects=case.size)]
    errors = case.errors(case.study.model)
    estimable = [target for target in case.targets() if errors[label(target)] < math.inf]
    return [shared._replace(target=target) for target in estimable[:_CURVES]]


def _drawn(panels: Sequence[Panel], lettering: Lettering) -> Figure:
    rows = math.ceil(len(panels) / PANELS_IN_A_ROW)
    width = _CROWDED * _WIDTH if len(panels) > 2 else _WIDTH
    png = picture(panels, "png", (width, rows * _HEIGHT), lettering)
    return Figure(base64.b64encode(png).decode(), lettering.key)
