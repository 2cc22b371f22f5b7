"""Cautions on how scores and visits were stated: their error, their repeats, and who is present."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..model.bank import has_unlimited_named_items
from ..model.covariance_base import terms
from ..model.groups import Groups
from ..model.model import Model, arms_of, error_variance_is_default, has_unit_error, with_arguments
from ..model.several import all_arms, has_response, scenarios_of, with_arms
from ..support.checks import Array
from ..support.tolerances import ROUNDOFF
from .alternatives import Figures
from .assignment import AssignedSchedules, StudyRow
from .model_cautions import is_smooth, sampled_scenarios
from .study import Study

#: Repeats at a visit decide the answer if single scores would need this many times the subjects.
_REPEATS_MATTER = 1.15
#: A covariance may be meant as that of the scores if a subject has no more items than there are times, and no
#: more than this many at the average visit.
_ABOUT_ONE_SCORE = 2
#: The default error variance then decides the answer if this share of the subjects would do without it.
_ERROR_MATTERS = 0.9
#: Where a search bought repeats to average that error away, the share must be this low.
_ERROR_MATTERS_WITH_REPEATS = 0.5
#: This error variance stands in for none. With exactly 0, the covariance at all times would be decomposed,
#: which takes long where they are thousands.
_NO_ERROR = 1e-9
#: Subjects whose variance lies outside this range are on a scale where an error variance of 1 is a guess.
_STANDARD_SCALE = (0.02, 10.0)
#: An item is repeated at a visit from this count on. A fractional count just above 1 would be rounded to 1.
_REPEATED = 1.5
#: A first fall in the retention counts if it is at least this large.
_FALL = 0.02
#: The retention stays level if all later losses together are below this share of that fall.
_LEVEL = 0.25
#: A fall right after a complete first visit may be real dropout, unless so many level visits follow.
_LEVEL_VISITS = 5
#: Missed visits are tried with so many patterns in each arm, which gives a variance to about 1%.
_PATTERNS = 64
#: They are tried only if the patterns' covariance matrices take at most this many numbers.
_PATTERN_ENTRIES = 3e6

#: A saved file states the error variance as a number. A caution that begins so tells that it was the default.
_DEFAULT_ERROR = "error_variance was left at its default of 1"
#: A report knows by this beginning that it need not add its own, weaker caution on repeats.
ON_REPEATS = "This design gives up to"


def on_repeats(figures: Figures) -> Iterator[str]:
    """A search buys many items at a visit if the model lets them average all error away.

    Published variances mostly come from a scale that is given once, and repeating it gains no such thing. A
    user who fixed or limited the repeats, or who named the source's items, has thought of that.
    """
    study = figures.study
    if study.origin is None or not study.origin.chose_repeats or has_response(study.model):
        return
    arms = _sampled_arms(study)
    totals = study.assignment.totals
    if totals.max() <= 1 or any(arm.source_items for arm in arms):
        return
    if not any(map(_is_only_smooth, arms)):
        return
    once = _with_single_scores(study)
    if figures.subjects_ratio(once) >= _REPEATS_MATTER:
        yield (
            f"{ON_REPEATS} {totals.max():,.0f} items at a visit, and gains from them only because "
            "the model has no variation from visit to visit. If the score is a scale that is given once a "
            f"visit, {figures.under(once)}; plan for that with Bounds(upper=1). If each item has an error of "
            "its own, say so with source_items, or add such variation to the covariance."
        )


def on_repeated_items(study: Study) -> Iterator[str]:
    """Without a stock, a search takes a bank's best item again and again, as if each answer were a new one.

    Items without names stand for kinds, of which there may be many. The same item at another visit gets no
    caution either, since giving one form at every visit is common practice.
    """
    if not any(has_unlimited_named_items(arm.response) for arm in _sampled_arms(study)):
        return
    points = study.assignment.points
    counts = study.assignment.schedules.reshape(-1, *points.shape).max(axis=0)
    visit, kind = np.unravel_index(counts.argmax(), counts.shape)
    if counts[visit, kind] >= _REPEATED:
        yield (
            f"This design asks the item {points.kinds[kind]!r} {counts[visit, kind]:,.3g} times at time "
            f"{points.times[visit]:g}, and counts each answer as new information, so it can promise too "
            "much. Give the bank stock=1 if a subject may meet each item only once. If a name stands for "
            "many like items, give their number as its stock."
        )


def on_default_error(figures: Figures) -> Iterator[str]:
    """A covariance from a paper is mostly that of the observed scores, so nothing should be added to it."""
    study = figures.study
    recorded = () if study.origin is None else study.origin.recorded_cautions
    recorded_as_default = any(caution.startswith(_DEFAULT_ERROR) for caution in recorded)

    def is_default(arm: Model) -> bool:
        return error_variance_is_default(arm) or (recorded_as_default and has_unit_error(arm))

    defaulted = [arm for arm in _sampled_arms(study) if is_default(arm)]
    if not defaulted:
        return
    totals = study.assignment.totals
    no_more_than_times = totals.sum(axis=1).max() <= totals.shape[1] * (1 + ROUNDOFF)
    about_one_score = no_more_than_times and totals.sum() <= _ABOUT_ONE_SCORE * np.count_nonzero(totals)
    if not about_one_score and not (study.origin is not None and study.origin.chose_repeats):
        return
    if all(_is_only_smooth(arm) for arm in defaulted):  # such a covariance cannot be the whole one
        if about_one_score:
            yield from _on_scale(defaulted[0])
        return

    def without_error(arm: Model) -> Model:
        may_be_whole = is_default(arm) and not _is_only_smooth(arm)
        return with_arguments(arm, error_variance=_NO_ERROR) if may_be_whole else arm

    as_total = _with_single_scores(study).under(with_arms(study.model, without_error))
    ratio = figures.subjects_ratio(as_total)
    if ratio <= (_ERROR_MATTERS if about_one_score else _ERROR_MATTERS_WITH_REPEATS):
        yield (
            f"{_DEFAULT_ERROR}, and is added to the covariance. If that is already the whole covariance of "
            f"the scores, {figures.under(as_total)}; write error_variance=0. Otherwise state error_variance."
        )


def _on_scale(arm: Model) -> Iterator[str]:
    """Scores need an error variance here, but on the user's own scale, 1 is hardly the right one."""
    if arm.covariance is None:
        return
    variance = float(np.diag(arm.covariance_matrix()).min())
    lowest, highest = _STANDARD_SCALE
    if variance > 0 and not lowest < variance < highest:
        yield (
            f"{_DEFAULT_ERROR}, beside a variance of {variance:.3g} between subjects, and with one score a "
            "visit the sample size rests on it; state error_variance, the residual variance on your scale."
        )


def on_level_retention(figures: Figures) -> Iterator[str]:
    """A response rate, given as the retention, says that some subjects never come and the rest always do."""
    level = next((arm.retention for arm in _sampled_arms(figures.study) if _is_level(arm.retention)), None)
    if level is None:
        return
    rate = level[1]
    who = "never come" if level[0] < 1 else "leave for good after the first time"
    missing = _with_missed_visits(figures.study)
    other = "" if missing is None else f": if each is missed at random, {figures.under(missing)}, roughly"
    yield (
        f"retention stays level at about {rate:.0%}, which says that {1 - rate:.0%} of the subjects {who}, "
        "and that the others miss nothing. Missed visits are another thing, which retention cannot "
        f"state{other}. Give retention only for subjects who do not return."
    )


def _is_level(retention: Array | None) -> bool:
    """Whether it falls at once, before the first or the second time, and hardly at all afterwards."""
    if retention is None or len(retention) < 2:
        return False
    if retention[0] == 1:
        retention = retention[1:]
        if len(retention) < _LEVEL_VISITS:
            return False
    first_fall = 1 - retention[0]
    return bool(first_fall >= _FALL and retention[-1] > 0 and np.ptp(retention) <= _LEVEL * first_fall)


def _with_missed_visits(study: Study) -> Study | None:
    """The study if each level retention were the chance of coming to a visit; None if that is not quick.

    Each pattern of visits is a row of subjects. The patterns are a fixed Latin hypercube sample, so each
    visit is attended by its exact share of them.
    """
    first, *others = scenarios_of(study.model).scenarios
    arms = arms_of(first)
    times = len(first.times)
    entries = _PATTERNS * len(all_arms(study.model)) * study.assignment.points.size**2
    same_arms = all(other.parameters == first.parameters for other in others)
    if not study.assignment.common or not same_arms or entries > _PATTERN_ENTRIES:
        return None
    names = tuple(first.models) if isinstance(first, Groups) else None
    strata = np.tile((np.arange(_PATTERNS) + 0.5) / _PATTERNS, (times, 1))
    draws = np.random.default_rng(0).permuted(strata, axis=1).T
    counts = study.assignment.rows[0].counts
    rows = []
    for position, arm in enumerate(arms.models):
        name = None if names is None else names[position]
        patterns = draws < arm.retention if _is_level(arm.retention) else np.ones((1, times), dtype=bool)
        share = arms.shares[position] / len(patterns)
        rows += [StudyRow(name, (counts.T * present).T, share) for present in patterns]
    model = with_arms(
        study.model, lambda arm: with_arguments(arm, retention=None) if _is_level(arm.retention) else arm
    )
    return dataclasses.replace(
        study, model=model, assignment=AssignedSchedules(study.assignment.points, rows, names)
    )


def _with_single_scores(study: Study) -> Study:
    """The study with at most one item at each of its visits."""
    return dataclasses.replace(
        study, assignment=study.assignment.with_counts(lambda counts: np.minimum(counts, 1))
    )


def _is_only_smooth(arm: Model) -> bool:
    """Whether each subject follows a curve of their own exactly, apart from the error."""
    return all(map(is_smooth, terms(arm.covariance)))


def _sampled_arms(study: Study) -> list[Model]:
    return [arm for scenario in sampled_scenarios(study.model).values() for arm in arms_of(scenario).models]
