"""A pilot's clusters: their sizes, intraclass correlations and warnings, and a planned study's `Clusters`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..files.tables.pilot import Pilot
from ..model.clusters import Clusters
from ..model.covariance_base import Covariance, terms
from ..model.covariances import RandomSlope
from ..model.linear import Line
from ..model.model import Model
from ..model.total_covariance import TotalCovariance
from ..support.checks import Array
from .cluster_structure import ClusteredStructure
from .estimates import Estimate
from .sample import Sample

#: Fewer clusters than this get a warning. Even with so many, the variance between them is only known to
#: within a factor of about three.
_FEW_CLUSTERS = 10


class FittedClusters(NamedTuple):
    """The clusters of a fitted pilot."""

    column: str
    labels: list[str]
    subjects: Array  # clusters × arms: how many each has of each
    structure: ClusteredStructure
    covariance: Covariance  # of a cluster's effects, at the estimates
    icc: float  # of a score at the first time, error included
    slope_icc: float | None  # None unless both subjects and clusters have slopes that vary

    @classmethod
    def of(cls, pilot: Pilot, sample: Sample, estimate: Estimate, first_time: float) -> FittedClusters | None:
        structure = estimate.structure
        if pilot.clusters is None or not isinstance(structure, ClusteredStructure):
            return None
        of_clusters = structure.cluster_covariance(estimate.theta)
        of_subjects = structure.covariance(estimate.theta)
        between = _first_variance(of_clusters, first_time)
        within = _first_variance(of_subjects, first_time) + structure.error_variance(estimate.theta)
        return cls(
            column=pilot.clusters.name,
            labels=pilot.clusters.levels,
            subjects=sample.subjects_by_cluster_and_arm,
            structure=structure,
            covariance=of_clusters,
            icc=between / (between + within),
            slope_icc=_slope_icc(of_clusters, of_subjects),
        )

    @property
    def sizes(self) -> Array:
        return self.subjects.sum(axis=1)

    @property
    def in_several_arms(self) -> int:
        """The number of clusters that have subjects of more than one arm."""
        return int((np.count_nonzero(self.subjects, axis=1) > 1).sum())

    def for_arm(self, arm: int, theta: Array) -> Clusters | None:
        """Clusters of the sizes that the arm has in the pilot, with the covariance that θ stands for."""
        sizes = np.sort(self.sizes[self.subjects[:, arm] > 0])
        if not len(sizes):
            return None
        return Clusters(sizes if np.ptp(sizes) else int(sizes[0]), self.structure.cluster_covariance(theta))

    def fit_cautions(self, arms: tuple[str, ...], is_restricted: bool) -> list[str]:
        """Warnings of too few clusters, in all or in one arm."""
        notes = []
        if len(self.labels) < _FEW_CLUSTERS:
            bias = "" if is_restricted else " Give method='REML', since ML makes that variance too small."
            notes.append(
                f"With only {len(self.labels)} clusters in {self.column!r}, the variance between them is "
                f"very uncertain, and so are the standard errors and any sample size.{bias} Plan with "
                "bayesian(), or with a published intraclass correlation."
            )
        for arm in np.flatnonzero(np.count_nonzero(self.subjects, axis=0) == 1):
            label = self.labels[self.subjects[:, arm].argmax()]
            notes.append(
                f"All subjects of arm {arms[arm]!r} are in the one cluster {label!r}, whose effects cannot "
                f"be told from the arm's. If the arm has no clusters, leave its cells of {self.column!r} "
                "empty."
            )
        return notes

    def plan_cautions(self) -> list[str]:
        """A warning if the pilot's clusters were not assigned whole, as those of a model are."""
        if not self.in_several_arms:
            return []
        return [
            f"{self.in_several_arms:,} of the {len(self.labels):,} clusters in {self.column!r} lie in "
            "several arms, but the model's are assigned to arms whole, which needs far more subjects. To "
            f"plan a study that randomises within clusters, fit with covariates={self.column!r} in place of "
            "the clusters, and with labels that are not numbers. If the labels only start again in each arm, "
            "give each cluster its own."
        ]


def _first_variance(covariance: Covariance | None, first_time: float) -> float:
    if isinstance(covariance, TotalCovariance):
        return float(np.ravel(covariance.sd)[0] ** 2)
    return float(Model(Line(), [first_time], covariance).covariance_matrix()[0, 0])


def _slope_icc(of_clusters: Covariance, of_subjects: Covariance | None) -> float | None:
    """The clusters' share of the variance of a subject's true slope."""
    lines = [term for term in (of_clusters, *terms(of_subjects)) if isinstance(term, RandomSlope)]
    variances = [float(line.matrix[1, 1]) for line in lines]
    if len(variances) < 2 or not sum(variances):
        return None
    return variances[0] / sum(variances)
