"""A sample size for a fixed schedule as a file.

It holds no proof, since no optimum is claimed. Loading works the power out again, in floats.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..checker.saved import require
from ..criteria.trace import AOptimal
from ..design.statement import earlier_of, statement_for
from ..errors import DesignError, VerificationError
from ..files.studies.reader import problem_from
from ..planning.fixed import fixed_schedule
from ..study.enrolment import MAX_SUBJECTS
from ..study.requirements import targets_of
from ..study.study import Study
from . import document, schema
from .requirements import requirement_data, requirement_from, simulated_from
from .saving import libraries

#: The file has this part after its header, and no other.
PART = "sample_size"
#: The power in the file may differ from the new one by this much, through rounding and other libraries.
_POWER_TOLERANCE = 1e-6


class _SavedSize(NamedTuple):
    """The fields' names and their order are the file's."""

    counts: Any
    requirement: Any
    subjects: Any
    power: Any  # for a half-width, the chance that a study's interval is so narrow
    simulated: Any


def save(study: Study, path: Any) -> None:
    """See `Plan.save`. The model is the one that holds the effects."""
    assert study.requirement is not None and study.subjects is not None
    counts = study.assignment.rows[0].counts
    problem = statement_for(study, int(counts.sum()), AOptimal(targets_of(study.requirement)))
    size = _SavedSize(
        counts=counts.tolist(),
        requirement=requirement_data(study.requirement),
        subjects=study.subjects,
        power=study.power(study.requirement, study.subjects),
        simulated=None if study.simulated is None else study.simulated._asdict(),
    )
    document.write(document.header(problem, libraries(None)) | {PART: size._asdict()}, path)


def study_from(data: dict[str, Any], verify: bool) -> Study:
    """The study in such a file. With `verify`, its subjects must have the power that it states."""
    schema.table("the file", data, *document.HEADER_KEYS, PART)
    saved = _SavedSize(*schema.table(PART, data[PART], *_SavedSize._fields))
    schema.number(f"{PART}.subjects", saved.subjects, 1, MAX_SUBJECTS, whole=True)
    schema.number(f"{PART}.power", saved.power, 0, 1)
    simulated = simulated_from(f"{PART}.simulated", saved.simulated)
    try:
        problem = problem_from(data["problem"], "problem", saved=True)
        requirement = requirement_from(f"{PART}.requirement", saved.requirement, problem)
        schedule = fixed_schedule(problem.model, saved.counts)
        study = Study(
            problem.model,
            schedule,
            saved.subjects,
            requirement,
            simulated=simulated,
            earlier=earlier_of(problem),
        )
        power = study.power(requirement, saved.subjects)
    except VerificationError:
        raise
    except DesignError as error:
        raise VerificationError(f"step 'sample size' failed: {error}") from None
    if verify:
        agrees = math.isclose(power, saved.power, abs_tol=_POWER_TOLERANCE)
        require(agrees, "sample size", "the subjects do not have the power that the file states")
    return study
