"""Subjects who come in clusters, such as schools or clinics, which are assigned to arms whole."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show
from ..support.immutable import Value
from . import covariance_base
from .covariance_base import Covariance, as_covariance
from .total_covariance import TotalCovariance

#: A cluster has at most this many subjects.
MAX_CLUSTER_SIZE = 10**6


class Clusters(Value):
    """Subjects come in clusters, and those of one cluster share its random effects.

    Args:
        size: The subjects in each cluster: one number, or a list of sizes that occur equally often.
        covariance: That of a cluster's effects, such as `RandomIntercept(2)`. It adds to the model's.
        icc: In place of `covariance`: the intraclass correlation of one score at the first time, which is
            the clusters' share of its whole variance, error included. The model's covariance is then the
            total one, and is split between clusters and subjects in one proportion.
    """

    size: int | Array
    covariance: Covariance | None
    icc: float | None

    def __init__(
        self,
        size: int | ArrayLike,
        covariance: Covariance | ArrayLike | None = None,
        *,
        icc: float | None = None,
    ) -> None:
        self.size = checked_sizes("size", size)
        if (covariance is None) == (icc is None):
            given = "neither a covariance nor an icc" if icc is None else "both a covariance and an icc"
            raise InputError(
                f"Clusters has {given}. Give the covariance of a cluster's effects, as in "
                "Clusters(20, RandomIntercept(2)), or an intraclass correlation, as in "
                "Clusters(20, icc=0.05)."
            )
        self.covariance = None if covariance is None else _checked_covariance(covariance)
        self.icc = None if icc is None else _checked_icc(icc)


class SizeClasses(NamedTuple):
    """The distinct sizes of an arm's clusters."""

    sizes: Array
    shares: Array  # of the arm's subjects who are in a cluster of each size


#: Subjects without clusters are one class, as if each were a cluster of her own.
_ALONE = SizeClasses(np.ones(1, dtype=int), np.ones(1))


def size_classes(clusters: Clusters | None) -> SizeClasses:
    if clusters is None:
        return _ALONE
    sizes, frequencies = np.unique(clusters.size, return_counts=True)
    subjects = sizes * frequencies
    return SizeClasses(sizes, subjects / subjects.sum())


def mean_size(clusters: Clusters | None) -> float:
    """The subjects for each cluster, which is 1 without clusters."""
    return 1.0 if clusters is None else float(np.mean(clusters.size))


def cluster_count(clusters: Clusters, subjects: int) -> int:
    """The clusters that so many subjects need."""
    return math.ceil(Fraction(subjects * np.size(clusters.size), int(np.sum(clusters.size))))


def sizes_for(clusters: Clusters, subjects: int) -> Array:
    """The size of each cluster that so many subjects fill, as nearly in the stated mix as they can.

    The list of sizes is used whole as often as it fits. The other clusters take its evenly spaced quantiles.
    Subjects who are then left over, or lacking, are spread over the clusters in proportion to their sizes.
    """
    stated = np.sort(np.atleast_1d(clusters.size))
    count = cluster_count(clusters, subjects)
    rounds, rest = divmod(count, len(stated))
    quantiles = (np.arange(rest) + 0.5) / max(rest, 1)
    sizes = np.concatenate([np.tile(stated, rounds), stated[(quantiles * len(stated)).astype(int)]])
    beyond_first = np.maximum(sizes - 1, np.finfo(float).eps)  # each cluster keeps one subject at least
    cumulative = np.rint(np.cumsum(beyond_first) / beyond_first.sum() * (subjects - count))
    return 1 + np.diff(cumulative, prepend=0).astype(int)


def family(clusters: Clusters) -> object:
    """A key that is equal for clusters that differ only in the numbers of their covariance, or in `icc`."""
    kind = None if clusters.covariance is None else covariance_base.family(clusters.covariance)
    return np.asarray(clusters.size).tobytes(), kind


def as_clusters(clusters: Any) -> Clusters:
    """What a user gave to a model as its `clusters`."""
    if not isinstance(clusters, Clusters):
        raise InputError(
            f"clusters={show(clusters)} does not say how alike a cluster's subjects are. Give, for example, "
            f"Clusters(20, icc=0.05).{checks.uncalled(clusters)}"
        )
    return clusters


def checked_sizes(name: str, size: Any) -> int | Array:
    """One size of a cluster, or a list of them."""
    if not checks.is_list(size):
        return checks.whole(name, size, 1, MAX_CLUSTER_SIZE)
    listed = checks.array(name, size, 1).tolist()
    sizes = np.array([checks.whole(name, each, 1, MAX_CLUSTER_SIZE) for each in listed])
    sizes.flags.writeable = False
    return sizes


def _checked_covariance(covariance: Any) -> Covariance:
    if isinstance(covariance, float | int):
        raise InputError(
            f"covariance={show(covariance)} is a number. Give icc={show(covariance)} for an intraclass "
            f"correlation, or RandomIntercept({show(covariance)}) for the variance between clusters."
        )
    effects = as_covariance(covariance)
    if any(isinstance(term, TotalCovariance) for term in covariance_base.terms(effects)):
        raise InputError(
            f"covariance={effects!r} is that of the scores, and not of a cluster's effects. Give it to the "
            "Model, and give the clusters their share of it with icc=."
        )
    return effects


def _checked_icc(icc: Any) -> float:
    value = checks.number("icc", icc)
    if not 0 <= value < 1:
        raise InputError(f"icc={value:g} is out of range. Give a share from 0 to below 1, such as 0.05.")
    return value
