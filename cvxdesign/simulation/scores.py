"""Data sets that a design would give."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..allocation.result import Allocation, basis_of, split
from ..criteria.trace import COptimal
from ..design.power import Wish
from ..design.result import Result, design_of
from ..errors import InputError
from ..model.arms import moments
from ..model.cohorts import unsplit
from ..model.curves import mean_at
from ..model.groups import Groups, group_sizes
from ..model.model import Scenario, arms_of
from ..model.responses import Items, Response, drawn_scores, items_of, scores_of
from ..model.several import AnyModel, Maximin, Several, points_of, scenarios_of
from ..support import checks, linalg
from ..support.checks import Array, show

MAX_ROWS = 20_000_000  # of one data set


class Planned:
    """What a simulation takes from a `Plan`."""

    subjects: int
    design: Result
    _wish: Wish | None


Design = Result | Planned | Allocation


def wish_of(design: Design) -> Wish | None:
    """The test and the effect that a plan for power was made for."""
    return design._wish if isinstance(design, Planned) else None


def aimed_at(design: Design) -> Any:
    """The one target of the criterion, if it belongs to the curve."""
    criterion = (design.design if isinstance(design, Planned) else design).problem.criterion
    variance = isinstance(design, Allocation) and basis_of(design).question.aims_at_variances
    return criterion.target if isinstance(criterion, COptimal) and not variance else None


def drawn_seed(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**32)) if seed is None else checks.whole("seed", seed)


class Cohort(NamedTuple):
    """All that drawing the scores of one group on one schedule takes."""

    group: int
    subjects: int
    counts: Array  # times × kinds
    mean: Array
    nugget: Array  # Σ = diag(nugget) + factor·factor'
    factor: Array
    retention: Array
    noise: Array | Response  # for normal scores, the error variance at each time

    @property
    def given(self) -> tuple[Array, Array]:
        """The occasion and the kind of each item that a subject meets, in that order."""
        return np.divmod(np.repeat(np.arange(self.counts.size), self.counts.ravel()), self.counts.shape[1])

    @property
    def items(self) -> Items:
        """Their parameters."""
        if not isinstance(self.noise, Response):
            return Items(*(np.full(self.counts.sum(), usual) for usual in (0.0, 1.0, 0.0)))
        return Items(*(each[self.given] for each in items_of(self.noise, len(self.counts))))

    def draw(self, random: np.random.Generator) -> Scores:
        stays = random.random((self.subjects, 1)) < self.retention
        ability = self.mean + random.standard_normal((self.subjects, self.factor.shape[1])) @ self.factor.T
        ability += np.sqrt(self.nugget) * random.standard_normal(ability.shape)
        occasion, kind = self.given
        if isinstance(self.noise, Response):
            scores = drawn_scores(self.noise, ability[:, occasion], self.items, random)
        else:
            errors = random.standard_normal((self.subjects, len(occasion)))
            scores = ability[:, occasion] + np.sqrt(self.noise[occasion]) * errors
        who, item = np.nonzero(stays[:, occasion])
        own = who, np.full(len(who), self.group), occasion[item], kind[item], scores[who, item]
        return Scores(*own, *(each[item] for each in self.items))


class Scores(NamedTuple):
    """One entry for each item that was answered, by subject and then by time."""

    subject: Array  # from 0
    group: Array
    occasion: Array
    kind: Array
    score: Array
    difficulty: Array
    discrimination: Array
    guessing: Array


def drawn(cohorts: Sequence[Cohort], random: np.random.Generator) -> Scores:
    parts = []
    before = 0
    for cohort in cohorts:
        own = cohort.draw(random)
        parts.append(own._replace(subject=own.subject + before))
        before += cohort.subjects
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))


class Study:
    """A checked design, number of subjects and truth. `model` and `design` give the predictions."""

    def __init__(self, given: Design, subjects: int | None, model: Any, seed: int | None) -> None:
        design = given.design if isinstance(given, Planned) else given
        if not isinstance(design, Result | Allocation):
            raise InputError(
                f"design={show(design)} is not a Result, a Plan or an Allocation. For counts of your own, "
                f"give problem.certify(counts)."
            )
        own: Any = getattr(given, "subjects", None)
        if subjects is None and own is None:
            raise InputError("subjects=None, but this design has no number of its own. Give the subjects.")
        self.subjects = checks.whole("subjects", np.sum(own) if subjects is None else subjects, 1)
        truth = _truth(design, model)
        (self.scenarios, self.weights) = scenarios_of(truth)
        self.points = points_of(truth)
        self.model, self.design = (
            split(design, truth) if isinstance(design, Allocation) else (truth, _whole(design))
        )
        items = int(np.atleast_2d(self.design)[:, self.points.totals :].sum(axis=1).max())
        if self.subjects * max(items, len(design.times)) > MAX_ROWS:
            raise InputError(
                f"subjects={self.subjects:,} with {items:,} items at {len(design.times):,} times "
                f"pass the limit of {MAX_ROWS:,} rows or visits. Simulate fewer subjects."
            )
        self.seed = drawn_seed(seed)

    @property
    def totals(self) -> Array:
        """The most items that any subject gets at each time."""
        return np.atleast_2d(self.design)[:, : len(self.points.times)].max(axis=0).astype(int)

    def start(self, run: int) -> tuple[int, np.random.Generator]:
        """Which scenario is true in a run, and the run's own random numbers."""
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(run,)))
        return int(random.choice(len(self.weights), p=self.weights)), random

    def cohorts(self, index: int) -> list[Cohort]:
        """Under one scenario. Their sizes are their shares, rounded by the largest remainders."""
        scenario = scenarios_of(self.model)[0][index]
        arms = arms_of(scenario)
        groups = unsplit(scenario)[1]
        times = scenario.times
        sizes = group_sizes(arms.shares, self.subjects)
        if not np.bincount(groups, sizes)[np.bincount(groups, arms.shares) > 0].all():
            raise InputError(f"subjects={self.subjects} leaves a group without any. Give more subjects.")
        counts = self.points.counts(np.broadcast_to(self.design, (len(sizes), self.points.size))).astype(int)
        values = truth(scenario)
        found = []
        for k in np.flatnonzero(sizes).tolist():
            model = arms.models[k]
            ones = np.ones(len(times))
            (_, nugget, factor) = moments([model])
            mean = mean_at(model.curve, times, values[arms.columns[k]])
            if not np.isfinite(mean).all():
                raise InputError(f"curve={model.curve!r} is not finite at all times. Check its values.")
            kept = ones if model.retention is None else model.retention
            noise = model.response or ones * np.asarray(model.error_variance)
            own = counts[k].reshape(len(times), -1), mean, nugget[0], factor[0], kept, noise
            found.append(Cohort(groups[k], int(sizes[k]), *own))
        return found


def _whole(design: Result) -> Array:
    if np.abs(design.counts - np.rint(design.counts)).max() > 1e-9 or not design.counts.max() >= 1:
        raise InputError(
            f"design has counts={show(np.round(design.counts, 3))}, but items come whole. "
            "Give the result of solve_exact() or round()."
        )
    return np.rint(design_of(design))


def _truth(design: Result | Allocation, model: Any) -> AnyModel:
    own = design.problem.model
    found = own if model is None else model
    if not isinstance(found, Scenario | Several) or not np.array_equal(found.times, design.times):
        raise InputError(f"model={show(model)} does not fit. Give a model at times {show(design.times)}.")
    if points_of(found).kinds != points_of(own).kinds:
        raise InputError(
            f"model={show(model)} does not have the design's kinds of item. Give both an ItemBank with the "
            "same names, or neither."
        )
    if isinstance(found, Maximin):
        raise InputError(
            "A Maximin does not say which of its models is true. Give one: model=maximin.models[0]."
        )
    names = {
        tuple(each.models) if isinstance(each, Groups) else ()
        for m in (own, found)
        for each in scenarios_of(m)[0]
    }
    if isinstance(design, Allocation) and len(names) > 1:
        raise InputError(f"model={show(model)} does not have the allocation's arms. Give the same, in order.")
    return found


def truth(scenario: Scenario) -> Array:
    """The parameters' true values. A linear curve without nominal values has zeros."""
    return np.array([value or 0.0 for value in arms_of(scenario).nominal])


def simulate(
    design: Design,
    subjects: int | None = None,
    *,
    model: AnyModel | None = None,
    seed: int | None = None,
) -> dict[str, Array]:
    """One data set in long form, as `fit` and `pandas.DataFrame` read it.

    The columns are `subject` (from 1), `time`, `score` and, for Groups, `group`. Each item is a row.
    Subjects who drop out have no rows from then on. A response adds the column `difficulty`, for
    right-or-wrong items also `discrimination` and `guessing`, and for a bank the name of the `item`.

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
    study = Study(design, subjects, model, seed)
    index, random = study.start(0)
    scenario = study.scenarios[index]
    with linalg.quiet():
        scores = drawn(study.cohorts(index), random)
    data = {"subject": scores.subject + 1, "time": scenario.times[scores.occasion], "score": scores.score}
    if isinstance(scenario, Groups):
        data["group"] = np.array(list(scenario.models))[scores.group]
    if study.points.kinds:
        data["item"] = np.array(study.points.kinds)[scores.kind]
    responses = {scores_of(each.response) for each in arms_of(scenario).models}
    wanted = len(Items._fields) if "binary" in responses else "poisson" in responses
    return data | {name: getattr(scores, name) for name in Items._fields[:wanted]}
