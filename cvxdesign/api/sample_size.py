"""How many subjects a study on a fixed schedule needs."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from ..criteria.trace import AOptimal, COptimal
from ..design.counts import item_rows
from ..design.statement import statement_for
from ..model.several import AnyModel, checked_model
from ..model.targets import Target
from ..planning import fixed, fixed_words
from ..plot.powers import draw_power
from ..saved import sample_sizes
from ..simulation.size import Runs
from ..study.arguments import PowerArguments
from ..study.cautions import cautions_of, on_shortfall, on_surplus
from ..study.cluster_words import on_partial_clusters
from ..study.requirements import chance_name, checked_requirement, is_same, targets_of
from ..study.stated_goals import Effect
from ..study.study import Study
from ..study.wald import WaldTest
from ..study.whole_clusters import clusters_by_arm, common_size
from ..support.display import Table, frame
from ..support.immutable import same
from .known import as_known, includes_fit
from .plan import Plan
from .problem import Problem
from .promotion import promoted
from .result import Result

_ON_OBSERVED_EFFECT = (
    "The effect was taken from the model. If it is the one that the earlier data showed, sizing the study by "
    "it inflates the false positives; give the effect that you planned for."
)


def sample_size(
    model: AnyModel,
    target: Target | Sequence[Target],
    effect: Effect | Sequence[Effect] | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
    *,
    counts: ArrayLike = 1,
    subjects: int | None = None,
    test: str | None = None,
    sides: int = 2,
    require: str = "each",
    adjust: str = "dunnett",
    runs: int = 0,
    seed: int | None = None,
    known: Any = None,
) -> Plan:
    """The fewest subjects, whole in each arm, with whom a study on a fixed schedule has the power.

    Under a response or a non-linear curve, the variance depends on the effect. The effect is then put into
    the model, and the plan says how.

    Args:
        model: A `Model`, `Groups`, `Bayesian` or `Maximin`.
        target: What is tested, such as `"drug(8) - placebo(8)"` or `"slope"`; or a list of several.
        effect: The target's true value, or a goal: `NonInferiority`, `Equivalence`, `HalfWidth`, or a
            `Normal` prior for assurance. For several targets, one for all or a list. By default it is the
            target's value in the model.
        power: The chance of success that is wanted.
        alpha: The test's level; for several targets, that of all together.
        counts: The measurements at each visit: one number, or one per time with 0 for no visit.
        subjects: If given, the plan has so many in all arms together, and tells their power.
        test: `"t"` or `"z"`. By default the t test for normal scores, and else the z test.
        sides: 2, or 1 for a one-sided test in the effect's direction.
        require: For several targets: `"each"` test has the power, `"all"` succeed together, `"any"` one
            does, or one `"joint"` chi-square or F test does.
        adjust: How they share alpha: `"dunnett"` (by the largest statistic, for any correlations),
            `"bonferroni"` or `"none"`.
        runs: If given, each number of subjects is simulated so many times, and the subjects are raised until
            the simulated power suffices too.
        seed: That of the simulations.
        known: What is known already, as in `Problem`. The subjects are then the further ones, and by default
            the test is the z test.

    Returns:
        A `Plan`. It has no cost and claims no optimum.

    Example:
        >>> arm = cd.Model(cd.Unstructured(), [0, 4, 8], cd.TotalCovariance(7, 0.5), dropout=0.15)
        >>> cd.sample_size(cd.Groups({"placebo": arm, "drug": arm}), "drug(8) - placebo(8)", 4).subjects
        112
    """
    model = checked_model(model)
    schedule = fixed.fixed_schedule(model, counts)
    if test is None:
        test = fixed.usual_test(model) if known is None else "z"
    wald = WaldTest.checked(model, alpha, test, sides)
    sizes_by_own_result = effect is None and includes_fit(known)
    if effect is None:
        effect = fixed.effect_of_model(model, target)
    requirement = checked_requirement(target, effect, wald, power, require, adjust)
    simulation = Runs.checked(runs, seed, requirement)
    study = fixed.study_with_effects(model, schedule, requirement, subjects)
    if sizes_by_own_result:
        study = dataclasses.replace(study, remarks=(*study.remarks, _ON_OBSERVED_EFFECT))
    return FixedPlan(fixed.sized_study(study, as_known(known, study.model, model), subjects, simulation))


class FixedPlan(Plan):
    """The `Plan` of a fixed schedule. No search is behind it, so it holds its study and nothing else."""

    _fixed: Study

    def __init__(self, study: Study) -> None:
        assert study.requirement is not None and study.subjects is not None
        has_power = chance_name(study.requirement) is not None
        vars(self).update(
            subjects=study.subjects,
            cost=None,
            power=study.power(study.requirement, study.subjects) if has_power else None,
            efficiency_bound=None,
            status="fixed",
            stopped=None,
            subjects_by_group=study.assignment.subjects_by_arm(study.model, study.subjects),
            clusters_by_group=clusters_by_arm(study.model, study.subjects),
            cluster_size=common_size(study.model),
            simulated_power=None if study.simulated is None else study.simulated.power,
            _fixed=study,
        )

    def _as_study(self) -> Study:
        return self._fixed

    @functools.cached_property
    def cautions(self) -> tuple[str, ...]:
        """What to know before using this, each with its cause and a remedy; mostly nothing."""
        study = self._fixed
        on_size = [*on_partial_clusters(study), *on_shortfall(study, self.subjects), *on_surplus(study)]
        return (*cautions_of(study), *on_size)

    @functools.cached_property
    def design(self) -> Result:
        """The schedule, judged for the targets against all others with as many measurements."""
        study = self._fixed.enrolled(self.subjects)
        assert study.requirement is not None
        targets = targets_of(study.requirement)
        criterion = COptimal(targets[0]) if len(targets) == 1 else AOptimal(targets)
        counts = study.assignment.rows[0].counts
        return promoted(Problem, statement_for(study, int(counts.sum()), criterion)).certify(counts)

    def save(self, path: str | os.PathLike[str]) -> None:
        sample_sizes.save(self._fixed, path)

    def to_frame(self) -> Any:
        schedule = self._fixed.assignment
        return frame(item_rows(schedule.points, schedule.rows[0].counts)).assign(subjects=self.subjects)

    def plot(self, ax: Any = None) -> Any:
        return draw_power(self._fixed, PowerArguments().with_defaults(self._fixed), ax)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Plan):
            return NotImplemented
        if not isinstance(other, FixedPlan):
            return False
        figures = ("subjects", "power", "subjects_by_group", "simulated_power")
        return (
            all(getattr(self, name) == getattr(other, name) for name in figures)
            and is_same(self._fixed.requirement, other._fixed.requirement)
            and same(self._fixed.assignment.schedules, other._fixed.assignment.schedules)
        )

    __hash__ = Plan.__hash__

    def _table(self) -> Table:
        return fixed_words.table(self._fixed, self.cautions)
