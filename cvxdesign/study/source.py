"""What results, plans and allocations have in common: each gives a study."""

from __future__ import annotations

import functools
from typing import Any

from ..errors import InputError
from ..support.checks import show
from .cautions import cautions_of
from .study import Study


class StudySource:
    """The base of `Result`, `Plan` and `Allocation`."""

    def _as_study(self) -> Study:
        raise NotImplementedError

    @functools.cached_property
    def _study(self) -> Study:
        return self._as_study()

    @functools.cached_property
    def cautions(self) -> tuple[str, ...]:
        """What to know before using this, each with its cause and a remedy; mostly nothing."""
        return cautions_of(self._study)


def study_of(design: Any) -> Study:
    """The study behind a user's `design`."""
    if not isinstance(design, StudySource):
        raise InputError(
            f"design={show(design)} is not a Result, a Plan or an Allocation. For counts of your own, "
            "give problem.certify(counts)."
        )
    return design._study
