"""The sums of `arm_sums.py` for an arm whose subjects come in clusters.

The scores of a cluster's m subjects have a covariance with each subject's V on its diagonal, and with LL'
added to every block, for the factor L of the cluster's effects. Woodbury's identity gives its inverse as

    P = diag(W_i) − [W_i H W_j],    where G = Σ W_i and H = L (I + L'GL)⁻¹ L'.

A variance parameter has the derivative V_a within subjects, and C_a between clusters. With N = I − HG,
B = GN and S_a = Σ W_i V_a W_i, every sum over a cluster follows from sums over its subjects. Those are m
times the means that the arm has without clusters, since each cluster gets the expected patterns of visits.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..model.clusters import size_classes
from ..model.moments import cluster_factors
from ..support import linalg
from ..support.checks import Array
from .arm_sums import ArmSums, RemlSums


class ClusterSlope(NamedTuple):
    """The derivative (times, times) of the covariance between clusters."""

    matrix: Array


class _Cluster(NamedTuple):
    """One cluster of a given size, in the module's letters."""

    size: int
    frequency: float  # such clusters for each subject of the study
    root_of_H: Array
    N: Array
    B: Array


class InClusters:
    """It stands in for the `subjects`' sums in all that concerns the variance parameters."""

    def __init__(self, subjects: ArmSums) -> None:
        self._subjects = subjects
        self._identity = np.eye(len(subjects.visits))

    @functools.cached_property
    def _clusters(self) -> list[_Cluster]:
        subjects = self._subjects
        L = cluster_factors([subjects.model])[0, subjects.visits]
        mean_of_W = linalg.gram(subjects.weighted(self._identity).T) / subjects.share
        clusters = []
        for size, share_of_arm in zip(*size_classes(subjects.model.clusters), strict=True):
            G = size * mean_of_W
            root_of_H = L @ linalg.inverse_root(np.eye(L.shape[1]) + L.T @ G @ L).T if L.size else L
            N = self._identity - linalg.gram(root_of_H) @ G
            clusters.append(_Cluster(size, subjects.share * share_of_arm / size, root_of_H, N, G @ N))
        return clusters

    def derivative(self, slope: Array | float | ClusterSlope) -> Array:
        """V_a and C_a, as (2, visits, visits). One of them is zero."""
        visits = self._subjects.visits
        if isinstance(slope, ClusterSlope):
            return np.array([0 * self._identity, slope.matrix[np.ix_(visits, visits)]])
        return np.array([self._subjects.derivative(slope), 0 * self._identity])

    def _per_subject(self, within: Array, columns: Array) -> RemlSums:
        """The means over this arm's subjects of X'W V_a W X and of tr(X'W V_a W V_b W X), for X = columns."""
        sums = self._subjects.for_reml(within, columns)
        return RemlSums(sums.mean_slopes / self._subjects.share, sums.traces / self._subjects.share)

    def information(self, derivatives: Array) -> Array:
        """½ tr(P Ṽ_a P Ṽ_b) per subject of the study, where Ṽ_a is the derivative for a whole cluster."""
        within, between = np.swapaxes(derivatives, 0, 1)
        mean_of_S = self._per_subject(within, self._identity).mean_slopes
        total = self._subjects.information(within)
        for cluster in self._clusters:
            S = cluster.size * mean_of_S
            HS = linalg.gram(cluster.root_of_H) @ S
            BC = cluster.B @ between
            across_levels = _traces(cluster.N.T @ S @ cluster.N, between)
            through_H = cluster.size * self._per_subject(within, cluster.root_of_H).traces
            doubled = _traces(HS, HS) - 2 * through_H + across_levels + across_levels.T + _traces(BC, BC)
            total = total + cluster.frequency * doubled / 2
        return total

    def for_reml(self, derivatives: Array, regressors: Array) -> RemlSums:
        """A'P Ṽ_a P A and tr(A'P Ṽ_a P Ṽ_b P A), per subject of the study."""
        within, between = np.swapaxes(derivatives, 0, 1)
        mean_of_S = self._per_subject(within, self._identity).mean_slopes
        mean_slopes = np.zeros((len(within), regressors.shape[1], regressors.shape[1]))
        traces = np.zeros((len(within), len(within)))
        for cluster in self._clusters:
            NA = cluster.N @ regressors
            BA = cluster.B @ regressors
            SNA = cluster.size * mean_of_S @ NA
            CBA = between @ BA
            through_H = cluster.root_of_H.T @ SNA
            among_subjects = cluster.size * self._per_subject(within, NA).traces
            among_subjects -= _traces(through_H.mT, through_H)
            across_levels = _traces(SNA.mT, cluster.N @ CBA)
            among_clusters = _traces(CBA.mT, cluster.B @ CBA)
            mean_slopes += cluster.frequency * (NA.T @ SNA + BA.T @ CBA)
            traces += cluster.frequency * (among_subjects + across_levels + across_levels.T + among_clusters)
        return RemlSums(mean_slopes, traces)


def _traces(left: Array, right: Array) -> Array:
    """tr(left_a · right_b) for all pairs."""
    return np.tensordot(left, right, ([1, 2], [2, 1]))
