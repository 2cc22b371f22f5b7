"""What a pilot shows that the fitted model lacks: arms, clusters, or variation beyond that of its response.

Only `fit` makes these checks, so the refits of a simulation do not pay for them.
"""

from __future__ import annotations

import numpy as np

from ..files.tables.pilot import Pilot
from ..support import linalg
from ..support.checks import Array
from . import alike
from .cluster_structure import ClusteredStructure
from .estimates import Estimate, Integration
from .items.cells import Cells, mean_scores
from .items.dispersion import between_visit_notes, within_visit_notes
from .sample import Sample
from .unused_columns import unused_column_notes

#: Clusters with equal slopes get a warning with this chance. It is not lower, since few clusters can hardly
#: show more, and even a small variance of their slopes changes a sample size greatly.
_FALSE_SLOPES_RATE = 0.01


def normal_misfit_notes(pilot: Pilot, sample: Sample, estimate: Estimate) -> list[str]:
    """The warnings for normal scores."""
    residuals = sample.visits.mean - estimate.point.mean[sample.visits.condition]
    notes = unused_column_notes(sample, residuals, pilot.traits, bool(pilot.arms), is_normal=True)
    if isinstance(estimate.structure, ClusteredStructure) and estimate.structure.cluster_name == "intercept":
        notes += _cluster_slope_notes(sample, residuals)
    return notes


def _cluster_slope_notes(sample: Sample, residuals: Array) -> list[str]:
    """A warning if the subjects of a cluster are alike in their changes, which its level does not explain."""
    with linalg.quiet():
        changes = alike.subject_summaries(sample, residuals).get("change")
        if changes is None:
            return []
        scores = alike.normal_scores(changes)
        explained = alike.explained_by_clusters(scores, sample.clusters, sample.subject_arms, least_size=1)
    if explained.p_value >= _FALSE_SLOPES_RATE:
        return []
    return [
        "The clusters differ in their changes too, but the fit gives them only a level each, so standard "
        "errors and sample sizes for changes are too small. Give cluster_covariance='intercept+slope'."
    ]


def item_misfit_notes(
    pilot: Pilot, sample: Sample, cells: Cells, estimate: Estimate, visit_of_item: Array
) -> list[str]:
    """The warnings for right-or-wrong items and counts. `visit_of_item` is in the order of the pilot."""
    integration = estimate.integration
    assert integration is not None
    effects = estimate.values[len(estimate.values) - sample.covariate_count :]
    notes = between_visit_notes(sample, cells, estimate, integration.nodes)
    if cells.response == "poisson" and sample.repeats:
        assert pilot.parameters is not None
        log_rates = pilot.covariates @ effects - pilot.parameters.difficulty
        notes += within_visit_notes(pilot.score, visit_of_item, log_rates)
    if pilot.traits:
        visit_means = estimate.point.mean[sample.visits.condition]
        cell_means = visit_means[cells.visit] + cells.covariate_offsets @ effects
        residuals = _ability_residuals(cells, cell_means, integration)
        notes += unused_column_notes(sample, residuals, pilot.traits, bool(pilot.arms), is_normal=False)
    return notes


def _ability_residuals(cells: Cells, cell_means: Array, integration: Integration) -> Array:
    """Each visit's total score less its expectation, in units of ability.

    Unlike the residual of a rough ability, it has the mean 0 whichever items were given. So a column that
    only says who got the hard items explains nothing.
    """
    with linalg.quiet():
        sds = integration.ability_sds[cells.visit]
        expected, by_ability = mean_scores(cells.response, cells.items, cell_means, sds)
        surplus = np.bincount(cells.visit, cells.total - cells.trials * expected)
        return surplus / np.bincount(cells.visit, cells.trials * by_ability)
