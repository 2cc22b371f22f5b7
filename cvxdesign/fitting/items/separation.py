"""Data whose likelihood keeps rising as a mean or a variance goes to infinity."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...errors import NotEstimableError
from ...support.checks import Array, show
from ..likelihood import Point, inverse_root
from ..sample import Sample
from ..variances import parts_of
from .ascent import RUNAWAY, runs_away
from .cells import Cells
from .likelihood import Marginal

#: Where the mean runs away, a search ends at standard errors of 30 logits and more.
_LOST = 10.0
_RIDGE = 1e-13  # on the scale of correlations; so a direction without information has a huge error, not none
_SPANNED = 1e-9  # a direction lies in other cells alone if these have less than this share of it
_CHUNK = 2**14  # cells whose columns are held at once
_SIMPLER = "Use a simpler covariance, or a pilot with more items at each visit."


def require_mixed(sample: Sample, cells: Cells, covariance: str) -> None:
    """Refuse what is plain before any search."""
    binary = cells.response == "binary"
    if not cells.total.any() or (binary and (cells.total == cells.trials).all()):
        raise NotEstimableError(
            f"The scores are all {int(cells.total.any())}, so the mean ability has no finite estimate. "
            "Check the score column, or use items that suit the subjects."
        )
    if not binary or covariance == "none":
        return
    right = np.bincount(cells.visit, cells.total)
    items = sample.visits.items
    if "nugget" in parts_of(covariance) and not sample.repeats:
        raise NotEstimableError(
            f"covariance={covariance!r} cannot be estimated from one right-or-wrong item per visit, since "
            "occasion variance then looks just like chance. Give covariance='intercept', or several items."
        )
    if not (np.add.reduceat(right, sample.first) % np.add.reduceat(items, sample.first)).any():
        raise NotEstimableError(
            "Each subject's scores are all 1 or all 0, so the variance of ability has no finite estimate. "
            "Check the subject and score columns, or keep one score per subject and give covariance=None."
        )
    if (
        {"nugget", "occasions", "time"} & {*parts_of(covariance)}
        and sample.repeats
        and not (right % items).any()
    ):
        raise NotEstimableError(
            f"The scores of each visit are all 1 or all 0, so covariance={covariance!r} has no finite "
            "estimate. Remove duplicate rows, or give covariance='intercept'."
        )


def require_finite(
    likelihood: Marginal, point: Point, arms: Sequence[str], covariates: Sequence[str]
) -> None:
    """Refuse the end of a search if the mean or the variance was running away.

    The mean was if it is unknown at some cells, and the other cells leave a parameter open.
    """
    cells = likelihood.cells
    sample = likelihood.sample
    information = likelihood.information(point)[0]
    (rows, per_covariate) = likelihood.columns(point)
    chunks = np.array_split(np.arange(len(cells.visit)), 1 + len(cells.visit) // _CHUNK)

    def columns(chunk: Array) -> Array:
        return rows[sample.visits.point[cells.visit[chunk]]] + cells.apart[chunk] @ per_covariate

    if np.isfinite(information).all() and np.isfinite(rows).all():
        white = inverse_root(np.vstack([np.linalg.qr(columns(chunk), mode="r") for chunk in chunks]))
        values, vectors = np.linalg.eigh(white.T @ information @ white)
        errors = white @ vectors / np.sqrt(np.maximum(values, _RIDGE * values.max(initial=_RIDGE)))
        spread = np.concatenate([np.linalg.norm(columns(chunk) @ errors, axis=1) for chunk in chunks])
        lost = spread * cells.items.discrimination > _LOST
        if lost.any():
            known = (columns(chunk[~lost[chunk]]) @ white for chunk in chunks)
            if np.linalg.eigvalsh(sum((each.T @ each for each in known), np.diag(0 * values)))[0] < _SPANNED:
                raise NotEstimableError(_separated(sample, cells, lost, arms, covariates))
    if runs_away(likelihood, point):
        raise NotEstimableError(
            f"The standard deviation of ability passes {RUNAWAY:g} on the logit or log scale, since nearly "
            f"every subject's scores are all or nothing. covariance={likelihood.structure.name!r} has no "
            f"usable estimate. {_SIMPLER}"
        )


def _separated(
    sample: Sample, cells: Cells, lost: Array, arms: Sequence[str], covariates: Sequence[str]
) -> str:
    """In words, what the cells have in common whose mean runs away."""
    point = sample.visits.point[cells.visit]
    time = sample.times[point]
    arm = sample.arms[point]
    when = np.unique(time[lost])
    places = [f" at time {when[0]:g}" if len(when) == 1 else f" at the times {show(when)}", ""]
    masks = [np.isin(time, time[lost]), np.isin(arm, arm[lost])]
    if arms:
        places[1] = f" in arm {', '.join(repr(arms[k]) for k in np.unique(arm[lost]))}"
    options = [(places[1], masks[1]), (places[0], masks[0]), (places[1] + places[0], masks[0] & masks[1])]
    for k, name in enumerate(covariates):
        values = (sample.points.covariates[point, k] + cells.apart[:, k]).astype(np.float32)
        options += [(f" where {name!r} is highest", values >= values[lost].min())]
        options += [(f" where {name!r} is lowest", values <= values[lost].max())]
    where = next((words for words, mask in options if (mask == lost).all() and not lost.all()), "")
    total = cells.total[lost]
    trials = cells.trials[lost]
    if not total.any() or (cells.response == "binary" and (total == trials).all()):
        what = f"are all {int(total.any())}"
    elif ((total > 0) & (total < trials)).any() and cells.items.guessing.any():
        what = "are no better than guessing"
    else:
        what = f"are foretold without error by {' and '.join(['the curve', *map(repr, covariates)])}"
    return (
        f"The scores{where or ' of some rows' * (not lost.all())} {what}, so the estimates would be "
        f"infinite. This separation affects {int(trials.sum()):,} of {sample.rows:,} scores. Use a simpler "
        "curve or fewer covariates, leave those rows out, or use items that suit the subjects."
    )
