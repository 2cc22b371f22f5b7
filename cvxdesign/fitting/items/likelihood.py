"""The marginal likelihood of right-or-wrong scores or counts, its gradient, and a rough information.

No parameter enters linearly, so a gradient or a step has entries for the levels first, and then for x.
The structure's error variance stays at 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...support import linalg
from ...support.checks import Array
from ..likelihood import Point
from ..means import Shape
from ..parts import Chain
from ..sample import Sample
from ..variances import Structure
from .cells import Cells
from .quadrature import Effects, Posterior, Subjects, integral, posterior

MAX_OCCASIONS = 100  # of one subject, if each has an effect of its own; the work grows with their cube
MAX_CELLS = 50_000  # of one subject
#: The numbers of nodes in each dimension. Each has about half as many again as the last.
_LADDER = 5, 7, 11, 15, 23, 35, 51, 75, 111
_MOST_NODES = 3_500  # in all dimensions together
_MOST_ENTRIES = 20_000_000  # nodes × one subject's cells
_BATCH_ENTRIES = 2**15  # so that a batch's arrays stay in the processor's cache


class Marginal:
    """The likelihood of one sample's cells. The sample's scores are rough abilities, to start from."""

    def __init__(self, sample: Sample, cells: Cells, shape: Shape, structure: Structure) -> None:
        self.sample = sample
        self.cells = cells
        self.shape = shape
        self.structure = structure
        self.split = len(shape.lower)
        free = np.full(len(shape.names) - self.split, np.inf)
        self.lower = np.concatenate([-free, shape.lower, structure.lower])
        self.upper = np.concatenate([free, shape.upper, structure.upper])
        self._per_covariate = shape.inside(np.eye(cells.apart.shape[1]))  # turns levels into effects
        self._abilities = sample.visits.mean.copy()  # the last modes, from which the next are sought
        self._first = np.searchsorted(cells.visit, np.r_[sample.first, len(sample.visits.point)])
        lasting = [part for part in structure.parts if not part.occasional]
        self.outer = sum(1 if len(part.lower) == 1 else 2 for part in lasting)
        self.dimensions = self.outer + structure.occasional
        widest = int(np.diff(self._first).max())
        _check_size(structure, int(sample.lengths.max()), widest)
        most = min(_MOST_NODES, _MOST_ENTRIES // widest)
        self.ladder = [k for k in _LADDER if k**self.dimensions <= most] if self.dimensions else [1]
        self.nodes = self.ladder[0]
        self._batches: dict[int, list[Subjects]] = {}

    def at(self, levels: Array, x: Array) -> Point:
        points = self.sample.points
        bends = x[: self.split]
        theta, chain = self.structure.parameters(x[self.split :])
        mean = self.shape.offset(points, bends) + self.shape.basis(points, bends) @ levels
        value = self.cells.constant
        by_theta = np.zeros(len(theta))
        by_effect = np.zeros(len(self._per_covariate))
        by_visit, modes = np.empty((2, len(self._abilities)))
        for who, effects, near, shift in self._posteriors(levels, theta, mean):
            found = integral(who, effects, near, shift, self.nodes)
            value += found.value
            by_visit[who.visits] = found.by_mean
            modes[who.visits] = near.ability
            by_effect += found.by_cell @ who.cells.apart
            by_theta[1:] += [(found.by_covariance * each).sum() for each in self._slopes(theta, who)]
        by_point = np.bincount(self.sample.visits.point, by_visit, len(mean))
        by_mean = by_point @ self.shape.jacobian(points, bends, levels)
        by_mean = by_mean + np.pad(by_effect @ self._per_covariate, (0, self.split))
        gradient = -2 * np.concatenate([by_mean, by_theta @ chain])
        defined = np.isfinite(value + gradient.sum())
        self._abilities = modes if defined else self._abilities
        return Point(x, -2 * value if defined else np.inf, gradient, levels, mean, 0.0)

    def moved(self, point: Point, to: Array) -> Point:
        """The point at these levels and x. The levels are those of the basis at `point`, which may turn."""
        (levels, x) = np.split(to, [len(point.levels)])
        points = self.sample.points
        if self.split and len(levels):
            bends = x[: self.split]
            step = (to - np.r_[point.levels, point.x])[: len(self.shape.names)]
            wanted = point.mean + self.shape.jacobian(points, point.x[: self.split], point.levels) @ step
            basis = self.shape.basis(points, bends)
            inside = self.shape.inside(self.sample.inside[:, :-1])
            short = wanted - self.shape.offset(points, bends) - basis @ levels
            if np.isfinite(short).all():
                levels = (
                    levels
                    + np.linalg.lstsq(np.vstack([basis, inside]), np.r_[short, np.zeros(len(inside))])[0]
                )
        return self.at(levels, x)

    def columns(self, point: Point) -> tuple[Array, Array]:
        """The mean's derivatives by the levels and the shape: at each point, and per unit of a covariate."""
        rows = self.shape.jacobian(self.sample.points, point.x[: self.split], point.levels)
        return rows, np.hstack([self._per_covariate, np.zeros((len(self._per_covariate), self.split))])

    def information(self, point: Point) -> tuple[Array, Array]:
        """On the levels and the shape, and on θ, if each ℓ were its parabola. Then V⁻¹ = BW."""
        theta, _ = self.structure.parameters(point.x[self.split :])
        rows, per_covariate = self.columns(point)
        on_mean = np.zeros((rows.shape[1],) * 2)
        on_theta = np.zeros((len(theta),) * 2)
        for who, _, near, shift in self._posteriors(point.levels, theta, point.mean):
            inverse = near.shrinkage * near.bend[:, None, :]
            own = rows[self.sample.visits.point[who.visits]]
            if len(per_covariate):
                bend = np.maximum(who.at(near.ability, shift)[2], 0)
                apart = who.cells.apart
                centre = np.nan_to_num(who.adder @ (bend * apart) / (who.adder @ bend))
                inside = np.sqrt(bend) * (apart - centre[who.cells.visit])
                on_mean += per_covariate.T @ (inside.T @ inside) @ per_covariate
                own = own + (centre @ per_covariate).reshape(own.shape)
            on_mean += np.tensordot(own, inverse @ own, ([0, 1], [0, 1]))
            if self.dimensions:
                sides = np.array([inverse @ (each + 0 * inverse) for each in self._slopes(theta, who)])
                on_theta[1:, 1:] += np.einsum("anij,bnji->ab", sides, sides) / 2
        return on_mean, on_theta

    def spreads(self, point: Point) -> Array:
        """The standard deviation of ability at each visit."""
        theta = self.structure.parameters(point.x[self.split :])[0]
        found = np.empty(len(self._abilities))
        for who in self._subjects():
            found[who.visits] = np.sqrt(linalg.squares(self._effects(theta, who).factor))
        return found

    def _slopes(self, theta: Array, who: Any) -> list[Array]:
        return self.structure.matrices(theta, who)[1]

    def _posteriors(
        self, levels: Array, theta: Array, mean: Array
    ) -> Iterator[tuple[Subjects, Effects, Posterior, Array]]:
        for who in self._subjects():
            effects = self._effects(theta, who)
            shift = who.cells.apart @ (self._per_covariate @ levels)
            own = mean[self.sample.visits.point[who.visits]]
            yield who, effects, posterior(who, effects, own, shift, self._abilities[who.visits]), shift

    def _effects(self, theta: Array, who: Any) -> Effects:
        count, visits = who.time.shape
        inner = outer = np.zeros((count, visits, 0))
        for part, at in self.structure.places:
            if isinstance(part, Chain):
                correlation = part.matrices(np.r_[1, theta[at][1]], who)[0]
                fresh = 1 - np.pad(np.diagonal(correlation, 1, 1, 2), [(0, 0), (1, 0)]) ** 2
                inner = np.tril(correlation) * np.sqrt(theta[at][0] * fresh)[:, None, :]
            elif part.occasional:
                inner = np.broadcast_to(np.sqrt(theta[at]) * np.eye(visits), (count, visits, visits))
            else:
                columns, matrices = part.effects(who)
                values, vectors = np.linalg.eigh(np.tensordot(theta[at], matrices, 1))
                outer = columns @ (vectors * np.sqrt(np.maximum(values, 0)))
        if not self.dimensions:
            return Effects(np.zeros((count, visits, 1)), 1, False)
        return Effects(np.concatenate([inner, outer], axis=2), self.outer, self.structure.serial is not None)

    def _subjects(self) -> list[Subjects]:
        if self.nodes not in self._batches:
            self._batches = dict(list(self._batches.items())[-1:]) | {self.nodes: list(self._split())}
        return self._batches[self.nodes]

    def _split(self) -> Iterator[Subjects]:
        from scipy.sparse import csr_array

        sample = self.sample
        sizes = np.diff(self._first)
        for length in np.unique(sample.lengths).tolist():
            alike = np.flatnonzero(sample.lengths == length)
            batch = np.cumsum(sizes[alike] * self.nodes**self.dimensions + length**2) // _BATCH_ENTRIES
            for own in np.split(alike, np.flatnonzero(np.diff(batch)) + 1):
                visits = np.add.outer(sample.first[own], np.arange(length))
                ends = sizes[own].cumsum()
                rows = np.arange(ends[-1]) + np.repeat(np.take(self._first, own + 1) - ends, sizes[own])
                cells = self.cells.take(rows)
                point = sample.visits.point[visits]
                each = np.arange(len(rows))
                visit = np.searchsorted(visits.ravel(), cells.visit)
                adder = csr_array(
                    (np.ones(len(rows)), each, np.searchsorted(visit, np.arange(visits.size + 1)))
                )
                when = sample.times[point], sample.occasions[point]
                yield Subjects(visits, *when, rows, cells._replace(visit=visit), adder)


def _check_size(structure: Structure, visits: int, cells: int) -> None:
    if structure.occasional and visits > MAX_OCCASIONS:
        raise InputError(
            f"data has a subject with {visits:,} visits; with a response, the limit for "
            f"covariance={structure.name!r} is {MAX_OCCASIONS}. Merge visits, or use 'intercept+slope'."
        )
    if cells > MAX_CELLS:
        raise InputError(
            f"data has a subject with {cells:,} scores that differ in time, item or covariates; with a "
            f"response, the limit is {MAX_CELLS:,}. Check the subject column, or round the difficulties."
        )
