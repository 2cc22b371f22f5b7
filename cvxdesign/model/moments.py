"""The first two moments of an arm's scores, as the arrays from which its blocks are built.

There are two steps. `moments` and `cluster_factors` describe the abilities, time by time. `score_moments`
describes the scores, point by point. For normal scores these differ only by the errors.

A *family* is a list of models that differ only in their numbers. They lie along the first axis of each array.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..support import linalg
from ..support.checks import Array
from . import covariance_base, curves
from .blocks import padded, with_nugget
from .marginal import Marginal, marginal, share_for_icc
from .points import Points
from .responses import points_at, shows_spread

if TYPE_CHECKING:
    from .model import Model

#: A total covariance is split into errors and a rest, and the errors get this share of the most that they
#: could. More tightens the search's bounds, and all of it would leave a singular rest.
_ERROR_SHARE = 0.9
#: A total covariance counts as singular if its errors get less than this share of each variance.
_SINGULAR = 1e-9


def is_total(model: Model) -> bool:
    """Whether the covariance is that of the scores themselves, so that a visit has one measurement."""
    return isinstance(model.error_variance, float) and not model.error_variance


class CurveMoments(NamedTuple):
    """The Jacobians of a family's curves, and their covariances diag(nugget) + factor·factor', by time."""

    setting: covariance_base.Setting  # it holds the Jacobians, (models, times, p)
    nugget: Array  # (models, times)
    factor: Array  # (models, times, r)


def moments(family: Sequence[Model]) -> CurveMoments:
    """For models of one family: their Jacobians, and the covariances of subjects within a cluster."""
    stated = _stated_moments(family)
    if not _has_icc(family[0]):
        return stated
    within = 1 - np.array([cluster_share(model) for model in family])[:, None]
    return stated._replace(nugget=within * stated.nugget, factor=np.sqrt(within)[..., None] * stated.factor)


def _stated_moments(family: Sequence[Model]) -> CurveMoments:
    times = family[0].times
    jacobians = curves.jacobians([model.curve for model in family], times)
    setting = covariance_base.Setting(times, jacobians, family[0].parameters)
    nugget, factor = covariance_base.factored([model.covariance for model in family], setting)
    return CurveMoments(setting, nugget, factor)


def cluster_factors(family: Sequence[Model]) -> Array:
    """The factors (models, times, q) of the covariances between clusters; q is 0 without clusters.

    They include any nugget, since a cluster's subjects share that too.
    """
    if family[0].clusters is None:
        return np.zeros((len(family), len(family[0].times), 0))
    stated = _stated_moments(family)
    if _has_icc(family[0]):
        shares = np.array([cluster_share(model) for model in family])
        return np.sqrt(shares)[:, None, None] * with_nugget(stated.factor, stated.nugget)
    of_clusters = [model.clusters.covariance for model in family if model.clusters]
    between = covariance_base.factored(of_clusters, stated.setting)
    return with_nugget(between.factor, between.nugget)


def _has_icc(model: Model) -> bool:
    return model.clusters is not None and model.clusters.icc is not None


def cluster_share(model: Model) -> float:
    """The share of the model's covariance that lies between clusters, which gives a score their `icc`."""
    if "_cluster_share" not in vars(model):
        vars(model)["_cluster_share"] = _cluster_share(model)
    return vars(model)["_cluster_share"]


def _cluster_share(model: Model) -> float:
    assert model.clusters is not None and model.clusters.icc is not None
    icc = model.clusters.icc
    if points_at(model.response, model.times).kinds:
        raise InputError(
            f"icc={icc:g} is that of one score, but the items of a bank differ in theirs. Give Clusters the "
            "covariance of a cluster's abilities, such as RandomIntercept(0.2)."
        )
    if not icc:
        return 0.0
    stated = _stated_moments([model])
    variances = stated.nugget[0] + linalg.squares(stated.factor[0])
    if model.response is None:
        assert model.error_variance is not None
        largest_icc = variances[0] / (variances[0] + np.ravel(model.error_variance)[0])
        share = icc / largest_icc if icc <= largest_icc else None
    else:
        with linalg.quiet():
            share, largest_icc = share_for_icc(model.response, model.curve.mean(model.times), variances, icc)
    if share is None:
        raise InputError(
            f"icc={icc:g} is to be split off the model's covariance, but covariance={model.covariance!r} "
            f"makes up only {largest_icc:.1%} of a score's variance at the first time. Give the model the "
            "total covariance, of clusters and subjects together. Or give Clusters a covariance of their own."
        )
    return float(share)


def _as_errors(family: Sequence[Model], nugget: Array, factor: Array) -> tuple[Array, Array]:
    """A total covariance as error variances and the factor of the rest. For 0 or 1 item it is the same.

    A nugget at every time serves as the errors. Otherwise, if λ is the least eigenvalue of the correlations,
    up to the share λ of each variance can be taken out and leave a covariance.
    """
    if nugget.min() > 0:
        return nugget, factor
    total_factor = np.concatenate([factor, np.sqrt(nugget)[..., None] * np.eye(nugget.shape[-1])], axis=-1)
    sd = np.sqrt(linalg.squares(total_factor))
    correlation_factor = total_factor / np.where(sd > 0, sd, 1)[..., None]
    axes, singular_values, _ = np.linalg.svd(correlation_factor, full_matrices=False)
    error_share = _ERROR_SHARE * singular_values[:, -1:] ** 2
    if error_share.min() < _SINGULAR:
        covariance = family[error_share.argmin()].covariance
        raise InputError(
            f"error_variance=0 makes covariance={covariance!r} the total one, but "
            "that is singular, so some change would be measured without error. Give the residual variance "
            "too."
        )
    rest_factor = sd[..., None] * axes * np.sqrt(singular_values**2 - error_share)[:, None, :]
    return error_share * sd**2, rest_factor


def marginal_of(model: Model) -> Marginal:
    """The moments of a model's scores under its response. They take a while, so the model keeps them."""
    assert model.response is not None
    if "_marginal" not in vars(model):
        with linalg.quiet():
            abilities = moments([model])
            between = cluster_factors([model])[0]
            mean = model.curve.mean(model.times)
            if not np.isfinite(mean).all():
                raise InputError(f"curve={model.curve!r} is not finite at all times. Check its values.")
            scores = marginal(model.response, mean, abilities.nugget[0], abilities.factor[0], between)
            vars(model)["_marginal"] = scores
    return vars(model)["_marginal"]


def visit_errors(model: Model, design: Array) -> tuple[Array, Array]:
    """The error variance of each visit's mean, and where the scores show how much abilities vary."""
    visits = len(model.times)
    if model.response is None:
        return model.error_variance / design, np.ones(visits, dtype=bool)
    item_precision = marginal_of(model).precision
    items = design[-len(item_precision) :]  # without a bank's totals, which come first
    visit_precision = (item_precision * items).reshape(visits, -1).sum(axis=1)
    return 1 / visit_precision, shows_spread(model.response, items.reshape(visits, -1))


def subject_rank(model: Model) -> int:
    """The number of columns in the factor of a model's covariance."""
    if model.response is None:
        return covariance_base.rank(model.covariance, len(model.times))
    return marginal_of(model).factor.shape[1]


def cluster_rank(model: Model) -> int:
    """The number of columns in the factor of the covariance between clusters."""
    if model.clusters is None:
        return 0
    if model.response is None:
        return cluster_factors([model]).shape[-1]
    return marginal_of(model).cluster_factor.shape[1]


class ScoreMoments(NamedTuple):
    """The moments of the scores of a family's models, by point."""

    jacobians: Array  # (models, J, p)
    precision: Array  # of one item: (models, J), or (models, 1) if it is the same at all points
    nugget: Array  # (models, J)
    factor: Array  # (models, J, r)
    cluster_factor: Array  # (models, J, q)


def score_moments(family: Sequence[Model]) -> ScoreMoments:
    if family[0].response is None:
        return _normal_scores(family)
    return _response_scores(family, points_at(family[0].response, family[0].times))


def _normal_scores(family: Sequence[Model]) -> ScoreMoments:
    """For models without a response, whose scores are the curve plus normal effects and errors."""
    curve_moments = moments(family)
    nugget = curve_moments.nugget
    factor = curve_moments.factor
    errors = np.array([model.error_variance for model in family]).reshape(len(family), -1)
    if is_total(family[0]):
        errors, factor = _as_errors(family, nugget, factor)
        nugget = 0 * nugget
    return ScoreMoments(
        jacobians=curve_moments.setting.jacobians,
        precision=1 / errors,
        nugget=nugget,
        factor=factor,
        cluster_factor=cluster_factors(family),
    )


def _response_scores(family: Sequence[Model], points: Points) -> ScoreMoments:
    """For models with a response. A bank's totals come first and give no information, so they get zeros."""

    def stacked(by_model: list[Array]) -> Array:
        return np.insert(padded([array[None] for array in by_model]), [0] * points.totals, 0, axis=1)

    jacobians = curves.jacobians([model.curve for model in family], points.times)
    marginals = [marginal_of(model) for model in family]
    return ScoreMoments(
        jacobians=points.by_point(jacobians, 1),
        precision=stacked([scores.precision for scores in marginals]),
        nugget=stacked([scores.nugget for scores in marginals]),
        factor=stacked([scores.factor for scores in marginals]),
        cluster_factor=stacked([scores.cluster_factor for scores in marginals]),
    )
