"""Fitting simulated data sets as `fit` would, without its tables and warnings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import DesignError, InputError
from ..fitting.estimates import Estimate
from ..fitting.estimation import estimate_normal
from ..fitting.items.cells import Cells
from ..fitting.items.estimation import check_structure, estimate_items
from ..fitting.joint import MeanModel
from ..fitting.sample import Sample
from ..fitting.uncertainty import SatterthwaiteFreedom
from ..fitting.visits import Conditions, VisitSummaries
from ..model.custom import Tabulated
from ..model.groups import Groups
from ..model.model import Model, Scenario, arms_of
from ..model.responses import Items, items_of, scores_of
from ..model.steps import PARTIAL_CREDIT
from ..support import linalg, stacks
from ..support.checks import Array
from .matching import (
    NAME_A_COVARIANCE,
    CovarianceToFit,
    check_design,
    cluster_covariance_to_fit,
    covariance_to_fit,
    same_clusters,
    same_covariance,
)
from .scores import Cohort, Scores, drawn
from .simulation import Simulation


class Refit(NamedTuple):
    """The estimates from one data set."""

    values: Array  # of all the scenario's parameters
    covariance: Array  # their covariance matrix, as the fit reports it
    #: Called with a combination's gradient, this gives its degrees of freedom; infinite without REML.
    freedom: SatterthwaiteFreedom


class ArmSet(NamedTuple):
    """Arms that are fitted together, and the model that is fitted to them."""

    arms: list[int]
    mean: MeanModel
    columns: list[int]  # the positions of the mean's parameters among all
    covariance: str  # as `fit` takes it
    cluster_covariance: str | None  # None if none of the arms has clusters
    no_error: bool  # whether the error variance is held at 0
    response: str  # as `fit` takes it
    scoring: str  # likewise

    @property
    def covariances(self) -> str:
        """In words."""
        if self.cluster_covariance is None:
            return repr(self.covariance)
        return f"{self.covariance!r} and cluster covariance {self.cluster_covariance!r}"


class Experiment(NamedTuple):
    """How to draw and fit data sets under one scenario."""

    times: Array
    cohorts: list[Cohort]
    arm_sets: list[ArmSet]  # each arm is in one of them
    reml: bool

    @classmethod
    def of(cls, simulation: Simulation, index: int, covariance: str | None, reml: bool = False) -> Experiment:
        """The experiment under the simulation's scenario with this index.

        `covariance` names the one to fit. By default each arm gets the one that holds its own. The clusters
        always get the one that holds theirs.
        """
        scenario = simulation.scenarios[index]
        models = arms_of(scenario).models
        if any(isinstance(model.curve, Tabulated) for model in models):
            raise InputError(
                "A saved curve cannot be refitted. Build the model again, and give it as model=."
            )
        visited = simulation.totals > 0
        if covariance is None:
            to_fit = [covariance_to_fit(model, visited) for model in models]
        else:
            to_fit = [CovarianceToFit(covariance)] * len(models)
        together = _arms_fitted_together(scenario, covariance_is_named=covariance is not None, reml=reml)
        arm_sets = [_arm_set(scenario, arms, to_fit[arms[0]], visited) for arms in together]
        cohorts = simulation.cohorts(index)
        for arm_set in arm_sets:
            of_arms = [cohort for cohort in cohorts if cohort.group in arm_set.arms]
            check_design(arm_set.covariance, of_arms, scenario.times)
        return cls(times=scenario.times, cohorts=cohorts, arm_sets=arm_sets, reml=reml)

    def run(self, random: np.random.Generator) -> Refit | str:
        """Draw one data set, and return its fit or, in a few words, why that failed."""
        scores = drawn(self.cohorts, random)
        size = sum(len(arm_set.columns) for arm_set in self.arm_sets)
        values = np.zeros(size)
        covariance = np.zeros((size, size))
        sensitivities = []
        for arm_set in self.arm_sets:
            if not self._enrolled_arms(arm_set):
                continue
            try:
                estimate = self._fit(arm_set, scores)
            except (DesignError, np.linalg.LinAlgError) as error:
                first_sentence, _, _ = str(error).partition(". ")
                return first_sentence.rstrip(".")
            failure = _failure(estimate)
            if failure is not None:
                return failure
            values[arm_set.columns] = estimate.values
            covariance[np.ix_(arm_set.columns, arm_set.columns)] = estimate.covariance
            if estimate.sensitivity is not None:
                sensitivities.append((arm_set.columns, estimate.sensitivity))
        return Refit(values, covariance, SatterthwaiteFreedom(tuple(sensitivities)))

    def _enrolled_arms(self, arm_set: ArmSet) -> set[int]:
        """Those of the arms that have subjects. An arm with a share of 0 has none."""
        return {cohort.group for cohort in self.cohorts}.intersection(arm_set.arms)

    def _fit(self, arm_set: ArmSet, all_scores: Scores) -> Estimate:
        """A quick search, and a thorough one if that fails."""
        sample, cells = self._data(arm_set, all_scores)
        for thorough in (False, True):
            if cells is None:
                estimate = estimate_normal(
                    sample,
                    arm_set.mean,
                    arm_set.covariance,
                    cluster_covariance=arm_set.cluster_covariance,
                    reml=self.reml,
                    no_error=arm_set.no_error,
                    thorough=thorough,
                )
            else:
                estimate, _ = estimate_items(
                    sample, cells, arm_set.mean, arm_set.covariance, thorough=thorough
                )
            if _failure(estimate) is None:
                break
        return estimate

    def _data(self, arm_set: ArmSet, all_scores: Scores) -> tuple[Sample, Cells | None]:
        """The sample of these arms and, unless the scores are normal, its cells."""
        scores = stacks.select(all_scores, np.isin(all_scores.group, arm_set.arms))
        if len(np.unique(scores.group)) < len(self._enrolled_arms(arm_set)):
            raise InputError("All subjects of a group dropped out before their first visit.")
        sample = _sample_of(scores, arm_set.arms, self.times)
        if arm_set.response == "normal":
            return sample, None
        items = Items(
            difficulty=scores.difficulty,
            discrimination=scores.discrimination,
            guessing=scores.guessing,
            steps=scores.steps,
            scoring=arm_set.scoring,
        )
        no_covariates = np.empty((len(scores.score), 0))
        return sample, Cells.of(arm_set.response, sample, scores.score, items, no_covariates)


def refit(runs: Sequence[tuple[Experiment, np.random.Generator]]) -> list[Refit | str]:
    """One job for an executor: run each experiment with its own random numbers."""
    with linalg.quiet():
        return [experiment.run(random) for experiment, random in runs]


def _failure(estimate: Estimate) -> str | None:
    """Why an estimate does not count, if so. A variance on its boundary is no failure, but a curve is."""
    curve_boundary = estimate.curve_boundary()
    if curve_boundary is not None:
        return curve_boundary
    return None if estimate.converged else "the search reached no maximum"


def _arms_fitted_together(scenario: Scenario, covariance_is_named: bool, reml: bool) -> list[list[int]]:
    """Divide the arms into sets, each of which is one fit with one covariance.

    Arms that share a parameter must be fitted together. Others are fitted one by one, except that REML pools
    those with equal covariances, as the t test does. A fit has one covariance between clusters too, but some
    of its arms may have no clusters.
    """
    models = arms_of(scenario).models
    by_first_alike: dict[int, list[int]] = {}
    for arm, model in enumerate(models):
        first_alike = next(
            k
            for k, other in enumerate(models)
            if same_covariance(model, other) and same_clusters(model, other)
        )
        by_first_alike.setdefault(first_alike, []).append(arm)

    if isinstance(scenario, Groups) and scenario.shared:
        shared = ", ".join(scenario.shared)
        if len({scores_of(model.response) for model in models}) > 1:
            raise InputError(
                f"The groups share {shared}, so they are fitted together, but their scores differ in kind. "
                "Give all arms the same kind of response."
            )
        clustered = [model for model in models if model.clusters is not None]
        subjects_agree = all(same_covariance(models[0], model) for model in models)
        clusters_agree = all(same_clusters(clustered[0], model) for model in clustered)
        if not (covariance_is_named or (subjects_agree and clusters_agree)):
            raise InputError(
                f"The groups share {shared}, so they are fitted with one covariance, but theirs differ. "
                f"{NAME_A_COVARIANCE}"
            )
        return [list(range(len(models)))]
    if reml:
        return list(by_first_alike.values())
    return [[arm] for arm in range(len(models))]


def _arm_set(scenario: Scenario, arms: list[int], to_fit: CovarianceToFit, visited: Array) -> ArmSet:
    """What to fit to these arms of the scenario. `visited` marks the times that have items."""
    all_arms = arms_of(scenario)
    models = [all_arms.models[arm] for arm in arms]
    first = models[0]
    cluster_covariance = cluster_covariance_to_fit(models, visited)
    response = scores_of(first.response)
    if response != "normal":
        check_structure(to_fit.name)

    mean: MeanModel = first.curve
    columns = [column for arm in arms for column in all_arms.columns[arm]]
    if isinstance(scenario, Groups) and scenario.shared:
        mean = scenario
        columns = list(range(len(scenario.parameters)))
    elif isinstance(scenario, Groups) and len(arms) > 1:
        names = list(scenario.models)
        mean = {names[arm]: all_arms.models[arm].curve for arm in arms}
    return ArmSet(
        arms=arms,
        mean=mean,
        columns=columns,
        covariance=to_fit.name,
        cluster_covariance=cluster_covariance,
        no_error=to_fit.no_error,
        response=response,
        scoring=_common_scoring(models),
    )


def _common_scoring(models: Sequence[Model]) -> str:
    """The model of the items with steps, in arms that are fitted together."""
    banks = [items_of(model.response, len(model.times)) for model in models if model.response]
    scorings = {items.scoring for items in banks if items.has_steps.any()}
    if len(scorings) > 1:
        raise InputError(
            "The groups share parameters, so they are fitted together, but their banks differ in scoring. "
            "Give all arms the same scoring."
        )
    return scorings.pop() if scorings else PARTIAL_CREDIT


def _sample_of(scores: Scores, arms: list[int], times: Array) -> Sample:
    """The sample of scores that all belong to these arms, and are sorted by subject and time.

    Its conditions are all the times in each arm, also those without items, since AR(1) counts them as lags.
    """
    visit_codes = scores.subject * len(times) + scores.occasion
    first_item = np.flatnonzero(np.diff(visit_codes, prepend=-1))
    items = np.diff(first_item, append=len(scores.score))
    mean = np.add.reduceat(scores.score, first_item) / items
    visit_arms = np.searchsorted(arms, scores.group[first_item])
    visits = VisitSummaries(
        subject=scores.subject[first_item],
        condition=visit_arms * len(times) + scores.occasion[first_item],
        items=items,
        mean=mean,
        squares=np.add.reduceat((scores.score - np.repeat(mean, items)) ** 2, first_item),
    )
    condition_arms, occasions = np.divmod(np.arange(len(arms) * len(times)), len(times))
    conditions = Conditions(times[occasions], condition_arms, np.empty((len(occasions), 0)))
    return Sample(visits, conditions, occasions, visit_clusters=scores.cluster[first_item])
