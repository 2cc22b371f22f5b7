"""Data whose likelihood keeps rising as a mean or a variance goes to infinity.

If all answers at some time are right, for example, a higher mean ability there always fits better. This is
called separation. Plain cases are refused before the search, and the others by where the search ends.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...errors import NotEstimableError
from ...support.checks import Array, show
from ..likelihood import Point
from ..parts import PER_OCCASION_PARTS
from ..sample import Sample
from ..uncertainty import orthonormaliser
from ..variances import parts_of
from .ascent import DIVERGING_SD, variance_diverges
from .cells import Cells
from .likelihood import MarginalLikelihood

#: A cell's mean counts as unknown if its standard error is above this many logits. Under separation, a search
#: ends at 30 logits and more.
_UNKNOWN_ERROR = 10.0
#: Each eigenvalue of the information counts as at least this share of the largest. A direction without
#: information then has a huge standard error, and not an undefined one.
_LEAST_EIGENVALUE = 1e-13
#: A direction of the mean is left open by the known cells if they have less than this share of its squares.
_OPEN_SHARE = 1e-9
#: The derivatives of about this many cells are held in memory at once.
_CHUNK_CELLS = 2**14


def require_mixed_scores(sample: Sample, cells: Cells, covariance: str) -> None:
    """Refuse scores that are all alike: in the whole sample, within each subject or within each visit."""
    common = _common_extreme_score(cells)
    if common is not None:
        raise NotEstimableError(
            f"The scores are all {common}, so the mean ability has no finite estimate. "
            "Check the score column, or use items that suit the subjects."
        )
    if cells.response != "binary" or covariance == "none":
        return
    parts = parts_of(covariance)
    if "nugget" in parts and cells.has_single_answers:
        raise NotEstimableError(
            f"covariance={covariance!r} cannot be estimated from one right-or-wrong item per visit, since "
            "occasion variance then looks just like chance. Give covariance='intercept', or several items."
        )
    totals = np.bincount(cells.visit, cells.total)
    top_totals = np.bincount(cells.visit, cells.top_total)
    extremes = f"all {_top_in_words(cells)} or all 0"
    if _all_or_nothing(sample.subject_sums(totals), sample.subject_sums(top_totals)):
        raise NotEstimableError(
            f"Each subject's scores are {extremes}, so the variance of ability has no finite estimate. "
            "Check the subject and score columns, or keep one score per subject and give covariance=None."
        )
    per_occasion = PER_OCCASION_PARTS.intersection(parts)
    if per_occasion and not cells.has_single_answers and _all_or_nothing(totals, top_totals):
        raise NotEstimableError(
            f"The scores of each visit are {extremes}, so covariance={covariance!r} has no finite "
            "estimate. Remove duplicate rows, or give covariance='intercept'."
        )


def _common_extreme_score(cells: Cells) -> str | None:
    """In words, the score of all these items if it is their lowest or their highest; otherwise None."""
    if not cells.total.any():
        return "0"
    if cells.response == "binary" and (cells.total == cells.top_total).all():
        return _top_in_words(cells)
    return None


def _top_in_words(cells: Cells) -> str:
    top_scores = cells.items.top_score
    return "the highest possible" if np.ptp(top_scores) else str(top_scores[0])


def _all_or_nothing(totals: Array, top_totals: Array) -> bool:
    """Whether each entry has the highest possible total, or 0."""
    return bool(((totals == 0) | (totals == top_totals)).all())


def require_finite_estimates(
    likelihood: MarginalLikelihood, point: Point, arms: Sequence[str], covariates: Sequence[str]
) -> None:
    """Refuse the end of a search if the mean or the variance was on its way to infinity.

    The names of the arms and of the covariates serve the message.
    """
    separated = _separated_cells(likelihood, point)
    if separated is not None:
        raise NotEstimableError(
            _separation_message(likelihood.sample, likelihood.cells, separated, arms, covariates)
        )
    if variance_diverges(likelihood, point):
        raise NotEstimableError(
            f"The standard deviation of ability passes {DIVERGING_SD:g} on the logit or log scale, since "
            f"nearly every subject's scores are all or nothing. covariance={likelihood.structure.name!r} has "
            "no usable estimate. Use a simpler covariance, or a pilot with more items at each visit."
        )


def _separated_cells(likelihood: MarginalLikelihood, point: Point) -> Array | None:
    """A mask of the cells whose mean is on its way to infinity; None if there are none.

    They are those whose mean is unknown, provided that the other cells leave a parameter open. If the others
    determine all parameters, the unknown means are only far extrapolations.
    """
    cells = likelihood.cells
    information = likelihood.information(point).on_mean
    of_conditions, of_effects = likelihood.mean_derivatives(point)
    if not np.isfinite(information).all() or not np.isfinite(of_conditions).all():
        return None
    chunks = np.array_split(np.arange(len(cells.visit)), 1 + len(cells.visit) // _CHUNK_CELLS)

    def derivatives(rows: Array) -> Array:
        """The derivatives of these cells' means (rows) by the coefficients and the shape."""
        condition = likelihood.sample.visits.condition[cells.visit[rows]]
        return of_conditions[condition] + cells.covariate_offsets[rows] @ of_effects

    # Work in directions whose derivatives are orthonormal over all cells, so that units do not matter.
    directions = orthonormaliser(np.vstack([np.linalg.qr(derivatives(chunk), mode="r") for chunk in chunks]))
    eigenvalues, eigenvectors = np.linalg.eigh(directions.T @ information @ directions)
    floor = _LEAST_EIGENVALUE * eigenvalues.max(initial=_LEAST_EIGENVALUE)
    error_factor = directions @ eigenvectors / np.sqrt(np.maximum(eigenvalues, floor))
    errors = np.concatenate([np.linalg.norm(derivatives(chunk) @ error_factor, axis=1) for chunk in chunks])
    unknown = errors * cells.items.discrimination > _UNKNOWN_ERROR
    if not unknown.any():
        return None

    # Over all cells this matrix would be the identity, so its eigenvalues are shares.
    known_squares = np.zeros((len(eigenvalues), len(eigenvalues)))
    for chunk in chunks:
        known_rows = derivatives(chunk[~unknown[chunk]]) @ directions
        known_squares += known_rows.T @ known_rows
    return unknown if np.linalg.eigvalsh(known_squares).min() < _OPEN_SHARE else None


def _separation_message(
    sample: Sample, cells: Cells, separated: Array, arms: Sequence[str], covariates: Sequence[str]
) -> str:
    """In words, where the separated cells lie and what their scores have in common."""
    if separated.all():
        where = ""
    else:
        descriptions = _descriptions(sample, cells, separated, arms, covariates)
        where = next((words for words, mask in descriptions if (mask == separated).all()), " of some rows")

    total = cells.total[separated]
    trials = cells.trials[separated]
    common = _common_extreme_score(cells.take(separated))
    if common is not None:
        pattern = f"are all {common}"
    elif ((total > 0) & (total < trials)).any() and cells.items.guessing.any():
        pattern = "are no better than guessing"
    else:
        predictors = ["the curve", *map(repr, covariates)]
        pattern = f"are foretold without error by {' and '.join(predictors)}"
    return (
        f"The scores{where} {pattern}, so the estimates would be infinite. This separation affects "
        f"{int(trials.sum()):,} of {sample.rows:,} scores. Use a simpler curve or fewer covariates, leave "
        "those rows out, or use items that suit the subjects."
    )


def _descriptions(
    sample: Sample, cells: Cells, separated: Array, arms: Sequence[str], covariates: Sequence[str]
) -> Iterator[tuple[str, Array]]:
    """Sets of cells that include the separated ones, each in words and as a mask, the simplest first."""
    condition = sample.visits.condition[cells.visit]
    time = sample.times[condition]
    times = np.unique(time[separated])
    time_words = f" at time {times[0]:g}" if len(times) == 1 else f" at the times {show(times)}"
    at_times = np.isin(time, times)

    arm = sample.arms[condition]
    affected_arms = np.unique(arm[separated])
    arm_words = f" in arm {', '.join(repr(arms[k]) for k in affected_arms)}" if arms else ""
    in_arms = np.isin(arm, affected_arms)

    yield arm_words, in_arms
    yield time_words, at_times
    yield arm_words + time_words, at_times & in_arms
    for k, name in enumerate(covariates):
        # Single precision makes equal values equal again, after they were split into a mean and an offset.
        values = (sample.conditions.covariates[condition, k] + cells.covariate_offsets[:, k]).astype(
            np.float32
        )
        yield f" where {name!r} is highest", values >= values[separated].min()
        yield f" where {name!r} is lowest", values <= values[separated].max()
