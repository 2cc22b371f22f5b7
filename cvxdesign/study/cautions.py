"""What a planner must know before she uses a study. This is the one place where cautions are put together.

Each caution is one sentence with a remedy, and none costs a simulation. `model_cautions.py` judges the model
and its analysis, `power_cautions.py` the number of subjects, and the study's origin its own search.
"""

from __future__ import annotations

from ..support.phrases import percent_as_given
from . import model_cautions, power_cautions
from .study import Study

_SIMULATION_FALLS_SHORT = (
    "The simulated power is clearly below the formula's; go by it, and enrol more subjects."
)
_FRACTIONS = "The counts are fractions, which no subject can be given; use solve_exact, or --exact."


def cautions_of(study: Study) -> tuple[str, ...]:
    """All cautions on a study, in its shares as they stand."""
    origin = study.origin
    derivative_error = None if origin is None else origin.derivative_error()
    cautions = model_cautions.on_model(study.arrays, derivative_error)
    if origin is not None:
        cautions += origin.cautions()
    cautions += on_subjects(study)
    if origin is not None:
        cautions += origin.recorded_cautions
    return tuple(dict.fromkeys(cautions))


def on_subjects(study: Study, simulated: bool = False) -> list[str]:
    """The cautions on a study's power or, if it names no test, on its number of subjects.

    A power that has been `simulated`, now or when the study was sized, already allows for a curved model.
    """
    if study.subjects is None:
        return []
    if study.requirement is None:
        return power_cautions.on_size(study.arrays.model, study.subjects)
    simulated = simulated or study.simulated is not None
    return power_cautions.on_power(study.arrays, study.requirement, study.subjects, simulated)


def on_reported_power(asked: Study, subjects: int, falls_short: bool | None) -> list[str]:
    """The cautions on the power that a report states for so many subjects.

    `falls_short` says whether the report's own simulation found clearly less power. It is None without one.
    """
    if asked.requirement is None:
        return []
    cautions = on_subjects(asked.enrolled(subjects), simulated=falls_short is not None)
    if falls_short:
        cautions.append(_SIMULATION_FALLS_SHORT)
    return cautions


def for_report(planned: Study, asked: Study, subjects: int, on_power: list[str]) -> list[str]:
    """All cautions of a report, whose readers cannot ask the planner.

    The report may be `asked` about another test or other `subjects` than the study was `planned` for.
    `on_power` is what `on_reported_power` has found.
    """
    cautions = list(cautions_of(planned.enrolled(planned.subjects)))
    arrays = asked.enrolled(subjects).arrays
    on_size = power_cautions.on_size(arrays.model, subjects)
    requirement = asked.requirement
    if requirement is not None:
        # A test's own cautions say more than the general one on few subjects.
        cautions = [caution for caution in cautions if caution not in on_size] + on_power
        if asked.power(requirement, subjects) < requirement.power:
            cautions.append(
                f"With {subjects:,} subjects the power is below the {percent_as_given(requirement.power)} "
                f"that is wanted; that takes {asked.subjects_needed(requirement):,}."
            )
    elif asked.subjects is not None:
        cautions += on_size
    cautions += model_cautions.on_unknown_source(arrays)
    if (arrays.counts % 1).any():
        cautions.append(_FRACTIONS)
    return list(dict.fromkeys(cautions))
