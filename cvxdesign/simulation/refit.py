"""Fitting simulated data sets as `fit` would, without its tables and warnings."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import DesignError, InputError
from ..fitting.estimation import Estimate, estimate
from ..fitting.items.cells import Cells
from ..fitting.items.estimation import check_structure, estimate_items
from ..fitting.joint import Mean
from ..fitting.sample import Points, Sample, Visits
from ..fitting.uncertainty import Freedom
from ..fitting.variances import KINDS, STRUCTURES, parts_of
from ..model.arms import is_total
from ..model.covariances import Covariance, Sum, terms
from ..model.custom import Tabulated
from ..model.groups import Groups
from ..model.model import Model, arms_of
from ..model.responses import Items, scores_of
from ..support import linalg, stacks
from ..support.checks import Array
from .scores import Cohort, Scores, drawn
from .simulation import Simulation

_NAMES = {kind: name for name, kind in KINDS.items()}
_CHOOSE = f"Name the covariance to fit with covariance=, from: {', '.join(STRUCTURES)}, or a sum of them."
_EQUAL = 1e-9  # covariances that differ by less than this share differ by rounding


class Refit(NamedTuple):
    """What one data set gave."""

    values: Array
    spread: Array  # their covariance, as the fit reports it
    #: Called with a combination's gradient, Satterthwaite's degrees of freedom; infinite without REML.
    freedom: Freedom


class Part(NamedTuple):
    """Arms that are fitted together."""

    arms: list[int]
    curve: Mean
    covariance: str
    columns: list[int]  # of its parameters, among all
    exact: bool  # whether the error variance is known to be 0
    response: str  # as `fit` takes it


class Experiment(NamedTuple):
    """How to draw and fit data sets under one scenario."""

    times: Array
    cohorts: list[Cohort]
    parts: list[Part]
    reml: bool

    @classmethod
    def of(cls, study: Simulation, index: int, covariance: str | None, reml: bool = False) -> Experiment:
        """Arms that share a parameter are fitted together with one covariance.

        Others are fitted one by one; with `reml`, together where their covariances are equal.
        """
        scenario = study.scenarios[index]
        models = arms_of(scenario).models
        visited = study.totals > 0
        if any(isinstance(model.curve, Tabulated) for model in models):
            raise InputError(
                "A saved curve cannot be refitted. Build the model again, and give it as model=."
            )
        structures = [(covariance, False) if covariance else _structure(model, visited) for model in models]
        # Each arm goes with the first that has its covariance.
        leaders = [next(k for k, other in enumerate(models) if _alike(model, other)) for model in models]

        def part(arms: list[int], mean: Mean, columns: list[int]) -> Part:
            (name, exact) = structures[arms[0]]
            response = scores_of(models[arms[0]].response)
            if response != "normal":
                check_structure(name)
            return Part(arms, mean, name, columns, exact, response)

        if isinstance(scenario, Groups) and scenario.shared:
            if len({scores_of(model.response) for model in models}) > 1:
                raise InputError(
                    f"The groups share {', '.join(scenario.shared)}, so they are fitted together, but their "
                    "scores differ in kind. Give all arms the same kind of response."
                )
            if any(leaders) and covariance is None:
                raise InputError(
                    f"The groups share {', '.join(scenario.shared)}, so they are fitted with one covariance, "
                    f"but theirs differ. {_CHOOSE}"
                )
            parts = [part(list(range(len(models))), scenario, list(range(len(scenario.parameters))))]
        else:
            parts = []
            places = arms_of(scenario).columns
            labels = list(scenario.models) if isinstance(scenario, Groups) else [""]
            for leader in dict.fromkeys(leaders) if reml else range(len(models)):
                arms = [arm for arm, own in enumerate(leaders) if own == leader] if reml else [leader]
                mean: Mean = (
                    {labels[arm]: models[arm].curve for arm in arms} if arms[1:] else models[leader].curve
                )
                parts.append(part(arms, mean, list(itertools.chain(*(places[arm] for arm in arms)))))
        return cls(scenario.times, study.cohorts(index), parts, reml)

    def sample(self, part: Part, scores: Scores) -> tuple[Sample, Cells | None]:
        """The data of some arms. It lists the times without items too, since AR(1) counts them as lags."""
        scores = stacks.select(scores, np.isin(scores.group, part.arms))
        count = len(self.times)
        if len(np.unique(scores.group)) < len({each.group for each in self.cohorts} & {*part.arms}):
            raise InputError("All subjects of a group dropped out before their first visit.")
        starts = np.flatnonzero(np.diff(scores.subject * count + scores.occasion, prepend=-1))
        items = np.diff(starts, append=len(scores.score))
        mean = np.add.reduceat(scores.score, starts) / items
        squares = np.add.reduceat((scores.score - np.repeat(mean, items)) ** 2, starts)
        point = np.searchsorted(part.arms, scores.group[starts]) * count + scores.occasion[starts]
        arms, occasions = np.divmod(np.arange(len(part.arms) * count), count)
        points = Points(self.times[occasions], arms, np.empty((len(arms), 0)))
        sample = Sample(Visits(scores.subject[starts], point, items, mean, squares), points, occasions)
        if part.response == "normal":
            return sample, None
        known = Items(scores.difficulty, scores.discrimination, scores.guessing)
        return sample, Cells.of(part.response, sample, scores.score, known, np.empty((len(scores.score), 0)))

    def run(self, random: np.random.Generator) -> Refit | str:
        """One data set's fit, or why it failed."""
        scores = drawn(self.cohorts, random)
        size = sum(len(part.columns) for part in self.parts)
        values = np.zeros(size)
        spread = np.zeros((size, size))
        fits = []
        for part in (part for part in self.parts if any(each.group in part.arms for each in self.cohorts)):
            try:
                found = self._fit(part, *self.sample(part, scores))
            except (DesignError, np.linalg.LinAlgError) as error:
                return str(error).partition(". ")[0].rstrip(".")
            if found.boundaries()[0] or not found.converged:
                return next(iter(found.boundaries()[0]), "the search reached no maximum")
            values[part.columns] = found.values
            spread[np.ix_(part.columns, part.columns)] = found.covariance
            fits += [] if found.sensitivity is None else [(part.columns, found.sensitivity)]
        return Refit(values, spread, Freedom(tuple(fits)))

    def _fit(self, part: Part, sample: Sample, cells: Cells | None) -> Estimate:
        """A quick search, and a thorough one if that leaves doubt."""
        model = part.curve, part.covariance
        for thorough in (False, True):
            if cells is None:
                found = estimate(sample, *model, reml=self.reml, exact=part.exact, thorough=thorough)
            else:
                found = estimate_items(sample, cells, *model, thorough=thorough)[0]
            if found.converged and not found.boundaries()[0]:
                break
        return found


def refit(runs: Sequence[tuple[Experiment, np.random.Generator]]) -> list[Refit | str]:
    """One job for an executor."""
    with linalg.quiet():
        return [experiment.run(random) for experiment, random in runs]


def _alike(model: Model, other: Model) -> bool:
    """Whether two arms have the same covariance and error variances."""
    if model is other:
        return True
    spreads = [each.covariance_matrix() + np.diag(_errors(each)) for each in (model, other)]
    errors = [_errors(each).mean() for each in (model, other)]
    return bool(
        np.allclose(spreads[0], spreads[1], rtol=_EQUAL, atol=0) and np.ptp(errors) <= _EQUAL * errors[0]
    )


def _errors(model: Model) -> Array:
    """The error variance at each time. Under a response there is none to fit."""
    return np.broadcast_to(0.0 if model.error_variance is None else model.error_variance, len(model.times))


def _is_serial(term: Covariance) -> bool:
    """Whether a term can be fitted, and is more than a level, a line and a nugget."""
    return type(term) in _NAMES and not {"level", "line", "nugget"} & {*parts_of(_NAMES[type(term)])}


def _structure(model: Model, visited: Array) -> tuple[str, bool]:
    """The covariance that `fit` knows and that holds the model's own at the visited times, and `Part.exact`.

    Where the model has no error variance but Σ has a nugget, the fit's error variance stands for that.
    """
    if np.ptp(_errors(model)[visited]):
        raise InputError(f"error_variance differs between times, but fits have only one. {_CHOOSE}")
    covariance = model.covariance
    total = is_total(model)
    if covariance is None or visited.sum() == 1:
        return "none" if covariance is None or total else "intercept", False
    if type(covariance) in _NAMES:
        return _NAMES[type(covariance)], total and _is_serial(covariance)
    if found := _spanned(model, covariance, visited):
        return found[0], False
    serial = [_NAMES[type(term)] for term in terms(covariance) if _is_serial(term)]
    rest = Sum([term for term in terms(covariance) if not _is_serial(term)])
    if len(serial) == 1 and (found := _spanned(model, rest, visited)):
        return f"{found[0]}+{serial[0]}", total and not found[1]
    raise InputError(f"covariance={covariance!r} is none of those that can be fitted. {_CHOOSE}")


def _spanned(model: Model, covariance: Covariance, visited: Array) -> tuple[str, bool] | None:
    """The name of a level, line or nugget that equals this covariance, and whether there is a nugget."""
    matrix = Model(model.curve, model.times, covariance).covariance_matrix()[np.ix_(visited, visited)]
    t = model.times[visited]
    u = (t - t.mean()) / t.std()
    ones = np.ones_like(matrix)
    own = np.eye(len(t))
    line = [ones, u + u[:, None], u * u[:, None]]
    spans = [("intercept", [ones]), ("cs", [ones, own]), ("intercept+slope", line)]
    spans += [("intercept+slope", [*line, own])] * is_total(model)
    for name, parts in spans:
        columns = np.reshape(parts, (len(parts), -1)).T
        weights = np.linalg.lstsq(columns, matrix.ravel())[0]
        allowed = _EQUAL * np.abs(matrix).max()
        if np.abs(columns @ weights - matrix.ravel()).max() <= allowed and weights[[0, -1]].min() >= -allowed:
            return name, parts[-1] is own
    return None
