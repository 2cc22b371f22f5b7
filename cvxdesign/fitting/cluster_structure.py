"""The covariance of subjects in clusters: the subjects' own, and a second one that a cluster shares.

`fit` gives a cluster a level or a line. A simulation may name any covariance for the clusters, since `icc=`
gives them a share of whichever the model has. A cluster then has one effect at each planned visit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.covariance_base import Covariance
from ..support import checks
from ..support.checks import Array
from .parts import Boundary, Part, RoughVariances, ThetaRange, VisitTimes
from .sample import Sample
from .variances import UNSTRUCTURED, Structure

#: The covariances of a cluster's effects that `fit` offers. They hold at any times.
CLUSTER_STRUCTURES = ("intercept", "intercept+slope")
#: The clusters' parameters have this before their names, as in `Model.replace`.
CLUSTER_PREFIX = "clusters."
#: A search starts with this share of each rough variance between clusters, as is usual for schools.
_START_SHARE = 0.1

_NO_VARIANCE = (
    "the variance between clusters is estimated as zero, so a plan would take their subjects to be "
    "independent"
)


def cluster_structure_name(covariance: object) -> str:
    """The standard spelling of the covariance that a user named for the clusters."""
    if isinstance(covariance, Covariance):
        raise InputError(
            f"cluster_covariance={covariance!r} has values, but fit estimates them. "
            f"Give the structure's name: {', '.join(CLUSTER_STRUCTURES)}."
        )
    name = "".join(covariance.split()) if isinstance(covariance, str) else covariance
    return checks.choice("cluster_covariance", name, CLUSTER_STRUCTURES)


class SharedEffects(NamedTuple):
    """What a cluster adds to the covariance of any two of its visits, as Z·G·Z'."""

    loadings: Array  # Z: schedules × visits × effects
    covariance: Array  # G
    derivatives: Array  # of G, by each of the clusters' entries of θ


class _PlannedVisits(NamedTuple):
    """The visits that have scores, as the `VisitTimes` of one schedule."""

    time: Array
    occasion: Array


class _FreePart(Part):
    """Any covariance of the planned visits. θ has its lower triangle.

    As for a line, the coordinates are the entries of its Cholesky factor, in units of the rough standard
    deviation. Unlike those of `FreeCovariance`, they reach the singular matrices that clusters often give.
    """

    def __init__(self, sample: Sample, rough: RoughVariances) -> None:
        self.rough = rough
        self._identity = np.eye(len(sample.visited_occasions))
        self._rows, self._columns = np.tril_indices(len(self._identity))
        self._single_entries = self._identity[self._rows, :, None] * self._identity[self._columns, None, :]
        self.upper = np.full(len(self._rows), np.inf)
        self.lower = -self.upper

    def theta(self, x: Array) -> tuple[ArrayLike, ArrayLike]:
        halves = self._single_entries @ np.tensordot(x, self._single_entries, 1).T
        jacobian = self.rough.total * (halves + halves.mT)[:, self._rows, self._columns].T
        return jacobian @ x / 2, jacobian  # θ is quadratic in x.

    def start(self, number: int, error_variance: float) -> list[float]:
        covariance = self.rough.between + self.rough.within * self._identity
        return np.linalg.cholesky(covariance / self.rough.total)[self._rows, self._columns].tolist()

    def matrices(self, theta: Array, visits: VisitTimes) -> tuple[Array, list[Array]]:
        """For `_PlannedVisits` only."""
        derivatives = np.maximum(self._single_entries, self._single_entries.mT)[:, None]
        return np.tensordot(theta, derivatives, 1), list(derivatives)

    def boundaries(self) -> list[Boundary]:
        return []


class _BetweenClusters(Structure):
    """The covariance between clusters. It has no error variance, so entry 0 of θ and x only holds a place."""

    def __init__(self, name: str, sample: Sample, within: float, between: float) -> None:
        super().__init__(name, sample, _START_SHARE * within, _START_SHARE * between, no_error=True)
        occasions = sample.visited_occasions
        time_of_occasion = np.zeros(sample.occasions.max() + 1)
        time_of_occasion[sample.occasions] = sample.times
        self._planned = _PlannedVisits(time_of_occasion[occasions][None], occasions[None])

    def make_parts(self, sample: Sample, rough: RoughVariances) -> list[Part]:
        return [_FreePart(sample, rough)] if self.name == UNSTRUCTURED else super().make_parts(sample, rough)

    def effects(self, theta: Array, visits: VisitTimes) -> SharedEffects:
        if self.name in CLUSTER_STRUCTURES:
            (part,) = self.parts
            loadings, patterns = part.effects(visits)
            return SharedEffects(loadings, np.tensordot(theta[1:], patterns, 1), patterns)
        is_at_visit = visits.occasion[:, :, None] == self._planned.occasion
        covariance, derivatives = self.matrices(theta, self._planned)
        in_full = [np.broadcast_to(each, covariance.shape)[0] for each in derivatives]
        return SharedEffects(is_at_visit.astype(float), covariance[0], np.array(in_full))


class ClusteredStructure(Structure):
    """The subjects' `Structure`, with the clusters' entries after its own in θ and x.

    What it says of itself, such as its `name` and its `covariance`, is about the subjects. Its lists of
    parameters, ranges and boundaries cover both.

    Attributes:
        of_subjects: The covariance of subjects within a cluster.
        subject_entries: Its entries of θ and x.
        cluster_name: The name of the covariance between clusters.
    """

    def __init__(
        self, of_subjects: Structure, cluster_name: str, sample: Sample, within: float, between: float
    ) -> None:
        self.of_subjects = of_subjects
        self.subject_entries = slice(0, len(of_subjects.lower))
        self.cluster_name = cluster_name
        self._of_clusters = _BetweenClusters(cluster_name, sample, within, between)
        self.lower = np.concatenate([of_subjects.lower, self._of_clusters.lower[1:]])
        self.upper = np.concatenate([of_subjects.upper, self._of_clusters.upper[1:]])

        self.name = of_subjects.name
        self.no_error = of_subjects.no_error
        self.parts = of_subjects.parts
        self.serial = of_subjects.serial
        self.per_occasion = of_subjects.per_occasion
        self.nugget_in_error = of_subjects.nugget_in_error

    def _for_clusters(self, vector: Array) -> Array:
        """The clusters' entries of θ or x, after the one that holds the place of an error variance."""
        return np.concatenate([[0], vector[self.subject_entries.stop :]])

    def theta_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        own_theta, own_jacobian = self.of_subjects.theta_with_jacobian(x[self.subject_entries])
        shared_theta, shared_jacobian = self._of_clusters.theta_with_jacobian(self._for_clusters(x))
        count = len(own_theta)
        jacobian = np.zeros((len(x), len(x)))
        jacobian[:count, :count] = own_jacobian
        jacobian[count:, count:] = shared_jacobian[1:, 1:]
        return np.concatenate([own_theta, shared_theta[1:]]), jacobian

    def starts(self, variance_within_visits: float = 0.0) -> list[Array]:
        """The subjects or the clusters, whichever have fewer starts, cycle through theirs."""
        own = self.of_subjects.starts(variance_within_visits)
        shared = [start[1:] for start in self._of_clusters.starts()]
        count = max(len(own), len(shared))
        return [np.concatenate([own[k % len(own)], shared[k % len(shared)]]) for k in range(count)]

    def cluster_effects(self, theta: Array, visits: VisitTimes) -> SharedEffects:
        return self._of_clusters.effects(self._for_clusters(theta), visits)

    def boundaries(self) -> list[Boundary]:
        offset = self.subject_entries.stop - 1
        shared = [each.shifted(offset) for each in self._of_clusters.boundaries() if each.coordinate > 0]
        return [*shared, *self.of_subjects.boundaries()]

    def boundary_meanings(self, x: Array) -> list[str]:
        meanings = self.of_subjects.boundary_meanings(x[self.subject_entries])
        shared = self._for_clusters(x)
        if not shared.any():
            return [*meanings, _NO_VARIANCE]
        return meanings + [
            f"between clusters, {each}" for each in self._of_clusters.boundary_meanings(shared)
        ]

    def error_variance(self, theta: Array) -> float:
        return self.of_subjects.error_variance(theta[self.subject_entries])

    def parameters(self, theta: Array) -> Array:
        shared = self._of_clusters.parameters(self._for_clusters(theta))
        return np.concatenate([self.of_subjects.parameters(theta[self.subject_entries]), shared[1:]])

    def parameter_names(self, theta: Array) -> list[str]:
        own = self.of_subjects.parameter_names(theta[self.subject_entries])
        shared = self._of_clusters.parameter_names(self._for_clusters(theta))
        return own + [CLUSTER_PREFIX + name for name in shared]

    def covariance(self, theta: Array) -> Covariance | None:
        return self.of_subjects.covariance(theta[self.subject_entries])

    def cluster_covariance(self, theta: Array) -> Covariance:
        """The covariance of a cluster's effects, if it is one of `CLUSTER_STRUCTURES`."""
        covariance = self._of_clusters.covariance(self._for_clusters(theta))
        assert covariance is not None
        return covariance

    def ranges(self) -> list[ThetaRange]:
        # Clusters may hold far more of the variance than their start does, so their prior is as wide as any.
        shared = self._of_clusters.ranges()[1:]
        widened = [each._replace(vague_spread=each.vague_spread / _START_SHARE) for each in shared]
        return [*self.of_subjects.ranges(), *widened]
