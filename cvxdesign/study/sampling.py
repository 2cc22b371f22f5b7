"""What to say where a sample of patterns stands for all the ways of missing visits.

The sample's error is measured for the study at hand. Its variances are computed twice: with the patterns of a
search, and with the finer ones that a single schedule can afford.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..model.arms import attendance_of
from ..model.missed_visits import FOR_SEARCH
from ..model.several import AnyModel, all_arms, with_finer_patterns
from ..model.targets import is_numerical
from ..support import linalg
from .assignment import FixedSchedule
from .model_cautions import sampled_scenarios
from .precision import variances
from .requirements import targets_of
from .study import Study

#: A sampling error gets a caution if it may change the number of subjects by more than this share.
_MATTERS = 0.02


class _SamplingError(NamedTuple):
    share: float  # the largest relative change in a variance
    finer_sample: int | None  # the subjects in the finer sample; None if it lists all patterns


def sample_size_of_patterns(model: AnyModel) -> int | None:
    """The subjects in the sample of patterns; None if all patterns are listed."""
    return max((attendance_of(arm).sampled or 0 for arm in all_arms(model)), default=0) or None


def on_patterns(study: Study) -> list[str]:
    """The remark on the sample, for a printed answer or a report; nothing if all patterns are listed."""
    sampled = sample_size_of_patterns(study.arrays.model if _is_fixed(study) else study.model)
    if sampled is None:
        return []
    error = _sampling_error(study)
    opening = (
        f"Missed visits are represented by the patterns of a fixed sample of {sampled:,} subjects in each arm"
    )
    if _is_fixed(study):
        return [
            f"{opening}. A sample of {FOR_SEARCH.sampled} changes the variances by {error.share:.2%} at most."
        ]
    finer = "all patterns" if error.finer_sample is None else f"a sample of {error.finer_sample:,}"
    return [
        f"{opening}, and the proof is for these. With {finer}, this answer's variances change by "
        f"{error.share:.2%} at most."
    ]


def on_sampled_patterns(study: Study) -> list[str]:
    """The caution, where that error is large. A fixed schedule has the finer patterns already."""
    if _is_fixed(study) or sample_size_of_patterns(study.model) is None:
        return []
    error = _sampling_error(study)
    if error.share <= _MATTERS:
        return []
    return [
        f"The sample of patterns that stands for the missed visits puts the variances off by up to "
        f"{error.share:.1%}; for the number of subjects, give these counts to sample_size, which uses more."
    ]


def _is_fixed(study: Study) -> bool:
    return isinstance(study.assignment, FixedSchedule)


def _sampling_error(study: Study) -> _SamplingError:
    """Under one scenario, for the study's targets and all parameters."""
    scenario = next(iter(sampled_scenarios(study.model).values()))
    finer = with_finer_patterns(scenario, study.assignment.totals.max(axis=0) > 0)
    tested = [] if study.requirement is None else targets_of(study.requirement)
    targets = [*(target for target in tested if not is_numerical(target)), *scenario.parameters]
    coarse_arrays = study.assignment.arrays(scenario)
    if _is_fixed(study):
        coarse_arrays = coarse_arrays._replace(model=scenario)
    with linalg.quiet():
        ratios = variances(*study.assignment.arrays(finer), targets) / variances(*coarse_arrays, targets)
    share = np.abs(ratios[np.isfinite(ratios)] - 1).max(initial=0)
    return _SamplingError(float(share), sample_size_of_patterns(finer))
