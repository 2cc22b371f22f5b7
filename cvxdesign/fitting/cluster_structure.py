"""The covariance of subjects in clusters: the subjects' own, and one more part that a cluster shares."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model import covariance_base
from ..model.covariance_base import Covariance, recipe_of
from ..support import checks
from ..support.checks import Array
from .parts import Boundary, LevelPart, LinePart, Part, RoughVariances, ThetaRange, VisitTimes
from .sample import Sample
from .variances import FITTABLE, UNSTRUCTURED, Structure

#: The covariances of a cluster's effects that `fit` offers.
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


class _VisitsPart(Part):
    """An effect at each visit, with any covariance. Simulations refit it where no level or line would do.

    θ has the lower triangle of that covariance. As for a line, the coordinates are the entries of its
    Cholesky factor, in units of the data's standard deviation. They need no bounds, and reach the singular
    matrices that few clusters often give.
    """

    def __init__(self, sample: Sample, rough: RoughVariances) -> None:
        self.rough = rough
        self._occasions = sample.visited_occasions
        self._rows, self._columns = np.tril_indices(len(self._occasions))
        self.upper = np.full(len(self._rows), np.inf)
        self.lower = -self.upper
        identity = np.eye(len(self._occasions))
        self._single_entries = identity[self._rows, :, None] * identity[self._columns, None, :]

    def theta(self, x: Array) -> tuple[ArrayLike, ArrayLike]:
        halves = self._single_entries @ np.tensordot(x, self._single_entries, 1).T
        jacobian = self.rough.total * (halves + halves.mT)[:, self._rows, self._columns].T
        return jacobian @ x / 2, jacobian  # θ is quadratic in x.

    def start(self, number: int, error_variance: float) -> list[float]:
        covariance = self.rough.between + self.rough.within * np.eye(len(self._occasions))
        return np.linalg.cholesky(covariance / self.rough.total)[self._rows, self._columns].tolist()

    def effects(self, visits: VisitTimes) -> tuple[Array, Array]:
        is_at_visit = visits.occasion[:, :, None] == self._occasions
        return is_at_visit.astype(float), np.maximum(self._single_entries, self._single_entries.mT)

    def boundaries(self) -> list[Boundary]:
        return []


#: The part that each name of the clusters' covariance stands for.
_PARTS = {"intercept": LevelPart, "intercept+slope": LinePart, UNSTRUCTURED: _VisitsPart}


class ClusteredStructure(Structure):
    """The subjects' `Structure`, with the entries of the clusters' part after its own in θ and x.

    What it says of itself, such as its `name` and its `covariance`, is about the subjects. Its lists of
    parameters, ranges and boundaries cover both.

    Attributes:
        of_subjects: The covariance of subjects within a cluster.
        cluster_name: The name of the covariance between clusters.
        cluster_part: That covariance.
        subject_entries: The subjects' entries of θ and x.
        cluster_entries: The clusters'.
    """

    def __init__(
        self, of_subjects: Structure, cluster_name: str, sample: Sample, within: float, between: float
    ) -> None:
        # The variance of a cluster's mean score is the scale on which that of its effects can be seen.
        unit = _START_SHARE * (within + between) / sample.cluster_sizes.mean()
        rough = RoughVariances(_START_SHARE * within, _START_SHARE * between, unit)
        self.of_subjects = of_subjects
        self.cluster_name = cluster_name
        self.cluster_part = _PARTS[cluster_name](sample, rough)
        self.subject_entries = slice(0, len(of_subjects.lower))
        self.cluster_entries = slice(len(of_subjects.lower), None)
        self.lower = np.concatenate([of_subjects.lower, self.cluster_part.lower])
        self.upper = np.concatenate([of_subjects.upper, self.cluster_part.upper])

        self.name = of_subjects.name
        self.no_error = of_subjects.no_error
        self.parts = of_subjects.parts
        self.serial = of_subjects.serial
        self.per_occasion = of_subjects.per_occasion
        self.nugget_in_error = of_subjects.nugget_in_error

    def theta_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        own = self.subject_entries
        shared = self.cluster_entries
        theta = np.empty(len(x))
        jacobian = np.zeros((len(x), len(x)))
        theta[own], jacobian[own, own] = self.of_subjects.theta_with_jacobian(x[own])
        theta[shared], jacobian[shared, shared] = self.cluster_part.theta(x[shared])
        return theta, jacobian

    def starts(self, variance_within_visits: float = 0.0) -> list[Array]:
        """The subjects or the clusters, whichever have fewer starts, cycle through theirs."""
        own = self.of_subjects.starts(variance_within_visits)
        shared = [self.cluster_part.start(k, 0.0) for k in range(len(self.cluster_part.error_shares))]
        count = max(len(own), len(shared))
        return [np.concatenate([own[k % len(own)], shared[k % len(shared)]]) for k in range(count)]

    def boundaries(self) -> list[Boundary]:
        of_clusters = [each.shifted(self.subject_entries.stop) for each in self.cluster_part.boundaries()]
        return [*of_clusters, *self.of_subjects.boundaries()]

    def boundary_meanings(self, x: Array) -> list[str]:
        meanings = self.of_subjects.boundary_meanings(x[self.subject_entries])
        shared = x[self.cluster_entries]
        if self.cluster_part.is_zero(shared):
            return [*meanings, _NO_VARIANCE]
        return meanings + [
            f"between clusters, {each}" for each in self.cluster_part.boundary_meanings(shared)
        ]

    def error_variance(self, theta: Array) -> float:
        return self.of_subjects.error_variance(theta[self.subject_entries])

    def parameters(self, theta: Array) -> Array:
        of_clusters = self.cluster_part.values(theta[self.cluster_entries])
        return np.concatenate([self.of_subjects.parameters(theta[self.subject_entries]), of_clusters])

    def parameter_names(self, theta: Array) -> list[str]:
        any_times = covariance_base.Setting(np.arange(2.0), np.empty(0), ())
        of_clusters = covariance_base.slopes(self.cluster_covariance(theta), any_times)
        of_subjects = self.of_subjects.parameter_names(theta[self.subject_entries])
        return of_subjects + [CLUSTER_PREFIX + name for name in of_clusters]

    def covariance(self, theta: Array) -> Covariance | None:
        return self.of_subjects.covariance(theta[self.subject_entries])

    def cluster_covariance(self, theta: Array) -> Covariance:
        """The covariance of a cluster's effects, if it is one of `CLUSTER_STRUCTURES`."""
        kind = FITTABLE[self.cluster_name]
        recipe = recipe_of(kind)
        assert recipe is not None
        return kind(*recipe.arguments(*self.cluster_part.valid_values(theta[self.cluster_entries])))

    def ranges(self) -> list[ThetaRange]:
        # Clusters may hold far more of the variance than their start does, so their prior is as wide as any.
        of_clusters = self.cluster_part.ranges()
        widened = [each._replace(vague_spread=each.vague_spread / _START_SHARE) for each in of_clusters]
        return [*self.of_subjects.ranges(), *widened]
