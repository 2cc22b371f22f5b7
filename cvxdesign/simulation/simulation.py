"""Data sets that a study would give, under a model that is taken to be true."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..model.arms import attendance_of
from ..model.clusters import sizes_for
from ..model.cohorts import unsplit
from ..model.curves import mean_at
from ..model.groups import Groups, group_sizes
from ..model.model import Model, Scenario, arms_of
from ..model.moments import cluster_factors, moments
from ..model.responses import items_of, scores_of
from ..model.several import AnyModel, Maximin, Several, all_arms, has_clusters, points_of, scenarios_of
from ..study.assignment import StudyArrays
from ..study.source import StudySource, study_of
from ..study.study import Study
from ..support import checks, linalg
from ..support.checks import Array, show
from .scores import Cohort, drawn

#: The most rows of one data set. Each step of a bank takes a further column, and counts like a row.
MAX_ROWS = 20_000_000
#: A count is whole if it is this close to a whole number, as a solver's may be.
_WHOLE = 1e-9


def drawn_seed(seed: int | None) -> int:
    """A user's seed, or a random one, which can then be reported."""
    return int(np.random.default_rng().integers(2**32)) if seed is None else checks.whole("seed", seed)


def true_values(scenario: Scenario) -> Array:
    """The parameters' true values. A linear curve without nominal values has zeros."""
    return np.array([value or 0.0 for value in arms_of(scenario).nominal])


class Simulation:
    """A study with its subjects, a true model and a seed, all checked."""

    def __init__(self, study: Study, subjects: int | None, model: Any, seed: int | None) -> None:
        """Without `subjects` or a `model`, the study's own count."""
        if subjects is None and study.subjects is None:
            raise InputError("subjects=None, but this design has no number of its own. Give the subjects.")
        self.study = study
        self.subjects = checks.whole("subjects", study.subjects if subjects is None else subjects, 1)
        self.truth = _checked_truth(study, model)
        self.scenarios, self.weights = scenarios_of(self.truth)
        self.points = points_of(self.truth)
        #: The study under the true model. The data are drawn from it, and the predictions are made for it.
        self.arrays = _in_whole_items(study.under(self.truth))
        self._require_manageable()
        self.seed = drawn_seed(seed)

    def _require_manageable(self) -> None:
        by_row = np.atleast_2d(self.arrays.counts)
        items = int(by_row[:, self.points.totals :].sum(axis=1).max())
        times = len(self.points.times)
        responses = [arm.response for arm in all_arms(self.truth) if arm.response]
        steps = max((items_of(response, times).steps.shape[-1] for response in responses), default=0)
        if self.subjects * max(items * max(steps, 1), times) > MAX_ROWS:
            with_steps = f", each counted once for each of {steps} steps," if steps > 1 else ""
            raise InputError(
                f"subjects={self.subjects:,} with {items:,} items{with_steps} at {times:,} times "
                f"pass the limit of {MAX_ROWS:,} rows or visits. Simulate fewer subjects."
            )

    @property
    def totals(self) -> Array:
        """The most items that any subject gets at each time."""
        return np.atleast_2d(self.arrays.counts)[:, : len(self.points.times)].max(axis=0).astype(int)

    def start(self, run: int) -> tuple[int, np.random.Generator]:
        """Which scenario is true in a run, and the run's own random numbers.

        These depend on the seed and the run's number alone, so it does not matter where a run is computed.
        """
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(run,)))
        return int(random.choice(len(self.weights), p=self.weights)), random

    def cohorts(self, index: int) -> list[Cohort]:
        """Under the scenario at this position. Their sizes are their shares, rounded."""
        scenarios, _ = scenarios_of(self.arrays.model)
        scenario = scenarios[index]
        arms = arms_of(scenario)
        _, groups = unsplit(scenario)
        sizes = group_sizes(arms.shares, self.subjects)
        planned_groups = np.bincount(groups, arms.shares) > 0
        if not np.bincount(groups, sizes)[planned_groups].all():
            raise InputError(f"subjects={self.subjects} leaves a group without any. Give more subjects.")
        designs = np.broadcast_to(self.arrays.counts, (len(sizes), self.points.size))
        counts = self.points.counts(designs).astype(int)
        values = true_values(scenario)
        return [
            _cohort(groups[k], int(sizes[k]), counts[k], arms.models[k], values[arms.columns[k]])
            for k in np.flatnonzero(sizes).tolist()
        ]


def _cohort(group: int, subjects: int, counts: Array, model: Model, values: Array) -> Cohort:
    _, nuggets, factors = moments([model])
    mean = mean_at(model.curve, model.times, values)
    if not np.isfinite(mean).all():
        raise InputError(f"curve={model.curve!r} is not finite at all times. Check its values.")
    return Cohort(
        group=group,
        subjects=subjects,
        counts=counts.reshape(len(model.times), -1),
        mean=mean,
        nugget=nuggets[0],
        factor=factors[0],
        cluster_sizes=np.empty(0, int) if model.clusters is None else sizes_for(model.clusters, subjects),
        cluster_factor=cluster_factors([model])[0],
        attendance=attendance_of(model),
        noise=model.response or np.ones(len(model.times)) * np.asarray(model.error_variance),
    )


def _in_whole_items(study: Study) -> StudyArrays:
    counts = study.assignment.schedules
    if np.abs(counts - np.rint(counts)).max() > _WHOLE or not counts.max() >= 1:
        raise InputError(
            f"design has counts={show(np.round(counts[0], 3))}, but items come whole. "
            "Give the result of solve_exact() or round()."
        )
    return study.arrays._replace(counts=np.rint(study.arrays.counts))


def _checked_truth(study: Study, model: Any) -> AnyModel:
    """The user's model, or the study's own, if data can be drawn from it on the study's schedules."""
    planned = study.planned_model
    truth = planned if model is None else model
    if not isinstance(truth, Scenario | Several) or not np.array_equal(truth.times, planned.times):
        raise InputError(f"model={show(model)} does not fit. Give a model at times {show(planned.times)}.")
    if points_of(truth).kinds != points_of(planned).kinds:
        raise InputError(
            f"model={show(model)} does not have the design's kinds of item. Give both an ItemBank with the "
            "same names, or neither."
        )
    if isinstance(truth, Maximin):
        raise InputError(
            "A Maximin does not say which of its models is true. Give one: model=maximin.models[0]."
        )
    if not study.assignment.common and len(_lists_of_arms(planned) | _lists_of_arms(truth)) > 1:
        raise InputError(f"model={show(model)} does not have the allocation's arms. Give the same, in order.")
    return truth


def _lists_of_arms(model: AnyModel) -> set[tuple[str, ...]]:
    scenarios, _ = scenarios_of(model)
    return {tuple(scenario.models) if isinstance(scenario, Groups) else () for scenario in scenarios}


def simulate(
    design: StudySource,
    subjects: int | None = None,
    *,
    model: AnyModel | None = None,
    seed: int | None = None,
) -> dict[str, Array]:
    """One data set in long form, as `fit` and `pandas.DataFrame` read it.

    The columns are `subject` (from 1), `time`, `score` and, for Groups, `group`. Each item is a row.
    Subjects who drop out have no rows from then on. A response adds the column `difficulty`, for
    right-or-wrong items also `discrimination` and `guessing`, and for a bank the name of the `item`.
    A bank with steps adds `step1`, `step2` and so on, which are NaN where an item has no such step.
    `Clusters` add the column `cluster` (from 1), which is NaN in an arm that has none.

    Args:
        design: A whole-number design, a plan or an allocation.
        subjects: The number enrolled, in all groups together; by default the plan's or the allocation's.
        model: The truth, if it is not the design's own model. Of a `Bayesian`, one model is drawn. A linear
            curve without nominal values has the mean 0.
        seed: The same seed gives the same data. None gives new data each time.

    Returns:
        A dict of columns.

    Example:
        >>> list(cd.simulate(design, subjects=10, seed=1))
        ['subject', 'time', 'score']
    """
    simulation = Simulation(study_of(design), subjects, model, seed)
    index, random = simulation.start(0)
    scenario = simulation.scenarios[index]
    with linalg.quiet():
        scores = drawn(simulation.cohorts(index), random)
    data = {"subject": scores.subject + 1, "time": scenario.times[scores.occasion], "score": scores.score}
    if isinstance(scenario, Groups):
        data["group"] = np.array(list(scenario.models))[scores.group]
    if has_clusters(scenario):
        is_clustered = scores.cluster >= 0
        labels = scores.cluster + 1
        data["cluster"] = labels if is_clustered.all() else np.where(is_clustered, labels, np.nan)
    if simulation.points.kinds:
        data["item"] = np.array(simulation.points.kinds)[scores.kind]
    responses = {scores_of(arm.response) for arm in arms_of(scenario).models}
    if responses & {"binary", "poisson"}:
        data["difficulty"] = scores.difficulty
    if "binary" in responses:
        data["discrimination"] = scores.discrimination
        data["guessing"] = scores.guessing
    for k, step in enumerate(scores.steps.T, start=1):
        data[f"step{k}"] = step
    return data
