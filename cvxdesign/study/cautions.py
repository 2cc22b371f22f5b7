"""What a planner must know before she uses a study. This is the one place where cautions are put together.

Each caution names its cause and a remedy, and none costs a simulation. They come from:

- `model_cautions.py`, on the model and its analysis;
- `score_cautions.py`, `effect_cautions.py`, `goal_cautions.py` and `trial_cautions.py`, on what the user may
  have meant otherwise;
- `power_cautions.py`, on the number of subjects;
- the study's origin, on its question and its search.
"""

from __future__ import annotations

import dataclasses

from ..errors import InputError
from ..support import linalg
from ..support.phrases import items_at_times
from . import effect_cautions, goal_cautions, model_cautions, power_cautions, score_cautions, trial_cautions
from .alternatives import Figures
from .requirements import chance_name, with_kind_of_test
from .sampling import on_sampled_patterns
from .stand_ins import on_stand_ins
from .study import Study

#: Fractional counts mislead if their rounding needs this many times the subjects.
_ROUNDING_MATTERS = 1.03
#: This number of subjects stands for none, at which a variance per subject is not defined.
_HARDLY_ANY = 1e-6
_SIMULATION_FALLS_SHORT = (
    "The simulated power is clearly below the formula's; go by it, and enrol more subjects."
)
_FRACTIONS = "The counts are fractions, which no subject can be given; use solve_exact, or --exact."


def cautions_of(study: Study, whole_subjects: bool = True) -> tuple[str, ...]:
    """All cautions on a study. Without `whole_subjects`, its arms and rows keep their exact shares."""
    figures = Figures(study, whole_subjects)
    cautions = [*_on_design(study), *_on_meaning(figures), *_on_subjects(figures), *_recorded(study)]
    return tuple(dict.fromkeys(cautions))


def on_figures(figures: Figures) -> list[str]:
    """Those that bear on a power, a sample size, an effect or a standard error that is returned alone."""
    return [
        *model_cautions.on_precision(figures.study.arrays),
        *on_sampled_patterns(figures.study),
        *_on_meaning(figures),
        *_on_rounding(figures),
        *_on_subjects(figures),
    ]


def on_reported_power(asked: Study, subjects: int, falls_short: bool | None) -> list[str]:
    """The cautions on the formula for the power that a report states for so many subjects.

    `falls_short` says whether the report's own simulation found clearly less power. It is None without one.
    """
    if asked.requirement is None:
        return []
    figures = Figures(dataclasses.replace(asked, subjects=subjects), whole_subjects=True)
    cautions = _on_subjects(figures, simulated=falls_short is not None)
    if falls_short:
        cautions.append(_SIMULATION_FALLS_SHORT)
    return cautions


def for_report(planned: Study, asked: Study, subjects: int, on_power: list[str]) -> list[str]:
    """All cautions of a report, whose readers cannot ask the planner.

    The report may be `asked` about another test or other `subjects` than the study was `planned` for.
    `on_power` is what `on_reported_power` has found.
    """
    figures = Figures(dataclasses.replace(asked, subjects=subjects), whole_subjects=True)
    on_meaning = _on_meaning(figures)
    as_planned = _on_subjects(Figures(planned, whole_subjects=True))
    cautions = [*_on_design(planned), *on_meaning, *as_planned, *_recorded(planned)]
    arrays = asked.enrolled(subjects).arrays
    on_size = power_cautions.on_study_size(asked, subjects)
    requirement = asked.requirement
    if requirement is not None:
        # A test's own cautions say more than the general one on few subjects.
        cautions = [caution for caution in cautions if caution not in on_size] + on_power
        cautions += on_shortfall(asked, subjects)
    elif asked.subjects is not None:
        cautions += on_size
    if not any(caution.startswith(score_cautions.ON_REPEATS) for caution in on_meaning):
        cautions += model_cautions.on_unknown_source(arrays)
    if (arrays.counts % 1).any():
        cautions.append(_FRACTIONS)
    if planned.origin is not None:
        cautions += on_stand_ins(planned.model, planned.origin.criterion)
    return list(dict.fromkeys(cautions))


def on_shortfall(study: Study, subjects: int) -> list[str]:
    """The caution on a given number of subjects that is too small for the study's requirement."""
    requirement = study.requirement
    if requirement is None or study.suffices(requirement, subjects):
        return []
    name = chance_name(requirement)
    shortfall = (
        "interval is wider than" if name is None else f"{name} is below the {requirement.percent} that"
    )
    try:
        remedy = f"that takes {study.subjects_needed(requirement):,}."
    except InputError as error:  # as above the ceiling of an assurance
        remedy = f"no number of subjects has it. {error}"
    return [f"With {subjects:,} subjects the {shortfall} is wanted; {remedy}"]


def on_surplus(study: Study) -> list[str]:
    """The caution on a sample size beside earlier data that need no more subjects."""
    if study.earlier is None or study.requirement is None:
        return []
    if not study.success(with_kind_of_test(study.requirement, "z")).suffices(_HARDLY_ANY):
        return []
    return ["What is known already meets the goal, so no further subjects are needed for it."]


def _on_design(study: Study) -> list[str]:
    """Those on the model, its analysis and the search. They hold for any test and any size."""
    origin = study.origin
    cautions = [] if origin is None else model_cautions.on_derivatives(origin.derivative_error())
    cautions += model_cautions.on_precision(study.arrays)
    cautions += on_sampled_patterns(study)
    cautions += model_cautions.on_analysis(study.arrays)
    return cautions if origin is None else cautions + origin.cautions()


def _on_meaning(figures: Figures) -> list[str]:
    """Those on a model that may not say what the user meant. Each gives the figures for what she did mean."""
    with linalg.quiet():
        return [
            *effect_cautions.on_effect(figures),
            *score_cautions.on_repeats(figures),
            *score_cautions.on_repeated_items(figures.study),
            *score_cautions.on_default_error(figures),
            *score_cautions.on_level_retention(figures),
            *trial_cautions.on_trial(figures),
            *goal_cautions.on_goals(figures),
        ]


def _on_subjects(figures: Figures, simulated: bool = False) -> list[str]:
    """Those on the power or, without a test, on the number of subjects.

    A power that has been `simulated`, now or when the study was sized, already allows for a curved model.
    """
    study = figures.study
    if study.subjects is None:
        return []
    if study.requirement is None:
        return power_cautions.on_study_size(study, study.subjects)
    as_run = study.enrolled(study.subjects) if figures.whole_subjects else study
    return power_cautions.on_power(
        as_run, study.requirement, study.subjects, simulated or bool(study.simulated)
    )


def _on_rounding(figures: Figures) -> list[str]:
    """A figure for fractional counts holds for no study that can be run. With few items, that shows."""
    study = figures.study
    rounded = None if study.origin is None else study.origin.rounded_schedule
    if rounded is None:
        return []
    runnable = dataclasses.replace(study, assignment=rounded)
    with linalg.quiet():
        if figures.subjects_ratio(runnable) < _ROUNDING_MATTERS:
            return []
        schedule = items_at_times(rounded.points.times, rounded.totals[0])
        return [
            f"The counts are fractions, which no subject can be given. Rounded to {schedule}, "
            f"{figures.under(runnable)}; use solve_exact."
        ]


def _recorded(study: Study) -> tuple[str, ...]:
    """A loaded file's own cautions count only where they cannot be worked out again."""
    origin = study.origin
    if origin is None or not on_stand_ins(study.model, origin.criterion):
        return ()
    return origin.recorded_cautions
