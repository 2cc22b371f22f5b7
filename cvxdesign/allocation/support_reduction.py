"""Few columns that do as well as many. Where optima tie, an interior point mixes them all."""

from __future__ import annotations

import numpy as np

from ..arrays.loss import loss
from ..arrays.program import Program
from ..arrays.region import Region
from ..search.fractional import optimise
from ..support.checks import Array
from .mixing import Mixture

#: A share below this is worth trying without.
_TINY_SHARE = 1e-3
#: Columns are dependent below this share of their size.
_DEPENDENT = 1e-7


def thinned(mixture: Mixture, allowance: float) -> Mixture:
    """On fewer columns, if that costs no more than `allowance`."""
    (_, _, program, region, _) = mixture.table
    judged = mixture.judged
    counts = judged.counts
    most = judged.loss.pooled[0] + judged.loss.margin[0] + allowance

    def holds(design: Array) -> bool:
        found = loss(program, design)
        return bool(found.pooled[0] + found.margin[0] <= most and region.allows(design, False)[0])

    used = np.flatnonzero(counts[0])
    rows = program.blocks.regressors[0][:, :, used]
    # The optimum stays one while MX does, unless a piece that was not the worst takes over. M always does.
    for along in (rows @ judged.bound.witness.directions[0, :, None], rows):
        features = np.einsum("kbjp,kbjs->kpsj", rows, along).reshape(-1, len(used))
        vertex = np.zeros_like(counts)
        vertex[0, used] = _vertex(
            np.vstack([features / np.abs(features).max(), region.rows[0][:, used]]), counts[0, used]
        )
        if vertex[0, used].all():
            break
        if holds(vertex := _on(program, region, vertex)):
            counts = vertex
            break
    while (used := np.flatnonzero(counts[0])).size > 1 and counts[0, used].min() < _TINY_SHARE:
        fewer = counts * (counts > counts[0, used].min())
        if not np.isfinite(loss(program, fewer).pooled[0]) or not holds(fewer := _on(program, region, fewer)):
            break
        counts = fewer
    return mixture._replace(judged=judged._replace(counts=counts, loss=loss(program, counts)))


def _on(program: Program, region: Region, counts: Array) -> Array:
    """The best shares on the columns that have some."""
    points = np.append(np.flatnonzero(counts[0]), program.points - 1)
    found = np.zeros_like(counts)
    found[:, points] = optimise(program.at_points(points), region.at_points(points), counts[:, points]).counts
    return found


def _vertex(features: Array, shares: Array) -> Array:
    """Carathéodory's reduction: shares with the same features, on independent columns."""
    _, values, axes = np.linalg.svd(np.linalg.qr(features, mode="r"))
    free = axes[(values > _DEPENDENT * values[0]).sum() :]
    shares = shares.copy()
    while len(free):
        way = free[0] * np.sign(free[0][np.abs(free[0]).argmax()])
        point = int(np.where(way > _DEPENDENT, shares / way, np.inf).argmin())
        shares = np.maximum(shares - way * shares[point] / way[point], 0)
        shares[point] = 0
        # The directions that leave this column empty.
        free = np.linalg.qr(np.column_stack([free[:, point], np.eye(len(free))]))[0][:, 1:].T @ free
        free[:, point] = 0
    return shares
