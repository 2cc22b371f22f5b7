"""What a study's figures would be if the user meant something else than the model says.

Some mistakes give a valid model and a wrong sample size. For each that we can recognise, we build the study
that was probably meant, and compare. A caution is due only where that changes the answer, and it then gives
the other number.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import DesignError
from ..model.several import AnyModel, Maximin, scenarios_of
from ..support.checks import Array
from ..support.phrases import with_article
from .precision import variances
from .requirements import chance_name, targets_of
from .study import Study

#: A wanted power is stated to so many decimals. That of a given size is not round.
_POWER_DECIMALS = 3
#: A power above this would print as 100%, which no study has.
_ROUNDS_TO_CERTAIN = 0.994
#: From this power on, hardly any size is too small, so none is named.
_CERTAIN = 0.999
#: The same holds for a power that is less than this far above the test's level.
_HOPELESS = 0.01
#: Below this factor, more subjects are stated as a percentage.
_TWICE = 2


class Figures(NamedTuple):
    """The numbers that a user is given, and on which cautions are to bear."""

    study: Study
    #: Whether its subjects are rounded to whole arms and rows, as in plans and reports.
    whole_subjects: bool
    #: What standard errors were asked of; None for the requirement's target, the criterion's or else all.
    targets: Sequence[Any] | None = None

    def subjects_ratio(self, alternative: Study) -> float:
        """How many times as many subjects the alternative needs, for the target that it changes most.

        It is 1 if nothing can be estimated in both studies.
        """
        own = self._variances(self.study)
        other = self._variances(alternative)
        comparable = np.isfinite(own) & np.isfinite(other)
        if not comparable.any():
            return 1.0
        ratios = other[comparable] / own[comparable]
        return float(ratios[np.abs(np.log(ratios)).argmax()])

    def under(self, alternative: Study) -> str:
        """The alternative's power and size as a clause; without a test, the change in size."""
        study = self.study
        if study.requirement is not None and study.subjects is not None:
            with contextlib.suppress(DesignError):  # too few subjects for its arms, or too small an effect
                return self._power_and_size(alternative, study.subjects)
        ratio = self.subjects_ratio(alternative)
        if ratio < 1:
            change = f"{1 - ratio:.0%} fewer"
        elif ratio < _TWICE:
            change = f"{ratio - 1:.0%} more"
        else:
            change = f"{ratio:,.1f} times as many"
        targets = self._targets()
        up_to = "" if targets is not None and len(targets) == 1 else "up to "
        return f"the same precision takes {up_to}{change} subjects"

    def _power_and_size(self, alternative: Study, subjects: int) -> str:
        assert self.study.requirement is not None
        stated = self.study.requirement
        wanted = round(stated.power, _POWER_DECIMALS)
        requirement = stated.with_members([member._replace(power=wanted) for member in stated.members])
        success = alternative.success(requirement)
        name = chance_name(requirement)
        if name is None:
            needed = alternative.subjects_needed(requirement) if self.whole_subjects else success.subjects()
            return f"that width takes {needed:,} subjects"
        power = alternative.power(requirement, subjects) if self.whole_subjects else success.power(subjects)
        reached = "over 99%" if power > _ROUNDS_TO_CERTAIN else f"{power:.0%}"
        clause = f"{subjects:,.10g} subjects have {with_article(name)} of {reached}"
        if not requirement.test.alpha + _HOPELESS < requirement.power < _CERTAIN:
            return clause
        needed = success.subjects()
        clause += f", and {requirement.percent} takes {needed:,}"
        in_whole_arms = alternative.subjects_needed(requirement) if self.whole_subjects else needed
        return clause if in_whole_arms == needed else f"{clause} ({in_whole_arms:,} in whole groups)"

    def _targets(self) -> Sequence[Any] | None:
        study = self.study
        if self.targets is not None:
            return self.targets
        if study.requirement is not None:
            return targets_of(study.requirement)
        of_criterion = None if study.origin is None else study.origin.target
        return None if of_criterion is None else [of_criterion]

    def _variances(self, study: Study) -> Array:
        """Each target's variance per subject, pooled over the scenarios as standard errors are."""
        model, counts = study.arrays
        targets = self._targets() or _common_parameters(model)
        if not targets:
            return np.array([math.inf])
        by_scenario = variances(model, counts, list(targets))
        if isinstance(model, Maximin):
            return by_scenario.max(axis=0)
        return scenarios_of(model).weights @ by_scenario


def _common_parameters(model: AnyModel) -> list[str]:
    first, *others = scenarios_of(model).scenarios
    return [name for name in first.parameters if all(name in other.parameters for other in others)]
