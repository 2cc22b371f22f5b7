"""What a plan or a sample size was asked for, and its simulation, as parts of a saved file.

The targets are not here, since the problem's criterion names them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..criteria.base import Listed, aim_of
from ..design.statement import Statement
from ..errors import VerificationError
from ..files.studies.plain_data import plain_effect
from ..files.studies.reader import effect_from
from ..study.requirements import AnyRequirement, checked_requirement
from ..study.stated_goals import as_stated
from ..study.study import RecordedPower, SimulatedPower
from ..study.wald import WaldTest
from . import schema


class _SavedRequirement(NamedTuple):
    """The fields' names and their order are the file's."""

    effect: Any  # in the words of study files; a list for several targets
    power: Any
    alpha: Any
    test: Any
    sides: Any


#: The requirement of several targets has these keys too.
_FAMILY_KEYS = ("require", "adjust")


def requirement_data(requirement: AnyRequirement) -> dict[str, Any]:
    effects = [plain_effect(as_stated(member.goal)) for member in requirement.members]
    data = _SavedRequirement(
        effect=effects if len(effects) > 1 else effects[0],
        power=requirement.power,
        alpha=requirement.test.alpha,
        test=requirement.test.kind,
        sides=requirement.test.sides,
    )._asdict()
    if len(effects) > 1:
        data |= {"require": requirement.require, "adjust": requirement.adjust}
    return data


def requirement_from(where: str, part: Any, problem: Statement) -> AnyRequirement:
    """The requirement in the file's `part`, for the targets of the problem's criterion."""
    listed = aim_of(problem.criterion).targets
    if not isinstance(listed, Listed) or listed.of is None:
        raise VerificationError(
            "step 'plan' failed: a plan for power needs a criterion that names its targets."
        )
    family_keys = _FAMILY_KEYS if len(listed.of) > 1 else ()
    schema.table(where, part, *_SavedRequirement._fields, *family_keys)
    saved = _SavedRequirement(**{key: part[key] for key in _SavedRequirement._fields})
    schema.number(f"{where}.power", saved.power)
    test = WaldTest.checked(problem.model, saved.alpha, saved.test, saved.sides)
    target = list(listed.of) if family_keys else listed.of[0]
    effect = effect_from(saved.effect, f"{where}.effect")
    return checked_requirement(target, effect, test, saved.power, *(part[key] for key in family_keys))


def simulated_from(where: str, part: Any) -> RecordedPower | None:
    if part is None:
        return None
    simulated = RecordedPower(*schema.table(where, part, *SimulatedPower._fields))
    schema.numbers(where, [simulated.power, simulated.error], 2, 0, 1)
    schema.numbers(where, [simulated.runs, simulated.seed, simulated.before], 3, 0, whole=True)
    return simulated
