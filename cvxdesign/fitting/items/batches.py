"""Subjects with equally many visits, stacked with their cells so that NumPy integrates them together."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...support.checks import Array
from ..sample import Sample
from .cells import Cells

#: A batch has about this many entries, so that its arrays stay in the processor's cache.
_BATCH_ENTRIES = 2**15


class VisitTerms(NamedTuple):
    """Each visit's log-likelihood ℓ, the sum over its cells, and its derivatives by the ability."""

    value: Array  # ℓ
    slope: Array  # ℓ′
    curvature: Array  # −ℓ″
    cell_slope: Array  # ℓ′ before the sum: cells × values of the ability
    cell_curvature: Array  # −ℓ″ likewise


class SubjectBatch(NamedTuple):
    """Some subjects with equally many visits. The first three arrays are subjects × visits."""

    visits: Array  # the positions in the sample
    time: Array
    occasion: Array
    cells: Cells  # whose `visit` counts through the entries of `visits`, row by row
    visit_sums: Any  # the sparse matrix of visits × cells that adds the cells of each visit

    def terms(self, ability: Array, cell_shift: Array) -> VisitTerms:
        """The terms at these abilities, which are subjects × visits, with any further axes for more values.

        The visits' terms have the same shape. `cell_shift` is what the covariates add to each cell's ability
        beyond that of its visit.
        """
        by_visit = ability.reshape(self.visits.size, -1)
        if len(self.cells.visit) == self.visits.size:  # With one cell a visit, nothing is shifted or added.
            of_cells = self.cells.terms(by_visit)
            value, slope, curvature = of_cells
        else:
            of_cells = self.cells.terms(by_visit[self.cells.visit] + cell_shift[:, None])
            value, slope, curvature = (self.visit_sums @ term for term in of_cells)
        return VisitTerms(
            value=value.reshape(ability.shape),
            slope=slope.reshape(ability.shape),
            curvature=curvature.reshape(ability.shape),
            cell_slope=of_cells.slope,
            cell_curvature=of_cells.curvature,
        )


def cell_bounds(sample: Sample, cells: Cells) -> Array:
    """The position of each subject's first cell, and last the number of cells."""
    visit_bounds = np.append(sample.first_visit, len(sample.visits.condition))
    return np.searchsorted(cells.visit, visit_bounds)


def subject_batches(sample: Sample, cells: Cells, total_nodes: int) -> list[SubjectBatch]:
    """All subjects, in batches that suit a quadrature with this many nodes in all dimensions together."""
    bounds = cell_bounds(sample, cells)
    cell_counts = np.diff(bounds)
    batches = []
    for length in np.unique(sample.lengths).tolist():
        alike = np.flatnonzero(sample.lengths == length)
        # A subject needs each cell at each node, and a matrix of visits × visits.
        entries = cell_counts[alike] * total_nodes + length**2
        batch_numbers = np.cumsum(entries) // _BATCH_ENTRIES
        for subjects in np.split(alike, np.flatnonzero(np.diff(batch_numbers)) + 1):
            visits = np.add.outer(sample.first_visit[subjects], np.arange(length))
            rows = _concatenated_ranges(bounds[subjects], cell_counts[subjects])
            batches.append(_batch(sample, visits, cells.take(rows)))
    return batches


def _concatenated_ranges(starts: Array, counts: Array) -> Array:
    """For each start in turn, the `counts` consecutive numbers from it."""
    positions_in_result = counts.cumsum() - counts
    return np.arange(counts.sum()) + np.repeat(starts - positions_in_result, counts)


def _batch(sample: Sample, visits: Array, cells: Cells) -> SubjectBatch:
    """The batch of these visits (subjects × visits) and of their cells."""
    from scipy.sparse import csr_array

    cell_count = len(cells.visit)
    visit_in_batch = np.searchsorted(visits.ravel(), cells.visit)
    first_cells = np.searchsorted(visit_in_batch, np.arange(visits.size + 1))
    condition = sample.visits.condition[visits]
    return SubjectBatch(
        visits=visits,
        time=sample.times[condition],
        occasion=sample.occasions[condition],
        cells=cells._replace(visit=visit_in_batch),
        visit_sums=csr_array((np.ones(cell_count), np.arange(cell_count), first_cells)),
    )
