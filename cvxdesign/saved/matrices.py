"""A problem's arrays as a saved result stores them."""

from __future__ import annotations

import numpy as np

from ..arrays.extent import require_room
from ..arrays.program import Program
from ..arrays.region import Region
from ..checker.saved import Matrices, SavedBlock, SavedModel, SavedRegion
from ..search.lattice import one_sided


class Layout:
    """Which entries of one problem's padded arrays are real, in one scenario."""

    def __init__(self, program: Program, scenario: int) -> None:
        self.size = int((program.spare[0, scenario] == 0).sum())
        self.width = int(program.width[0, scenario])
        used = np.flatnonzero(program.blocks.weight[0, scenario] > 0)
        chain = program.chain
        points = program.points
        #: Each block's factor, without the chain if that is apart.
        self.factors = {
            b: program.blocks.factor_of(0, scenario, b) if chain is None else chain.factor[0, scenario, b]
            for b in used.tolist()
        }
        #: Each block with the columns of its factor, and with the rows of a witness's effects.
        self.blocks = self.effects = [(b, factor.any(axis=0)) for b, factor in self.factors.items()]
        if chain is not None:
            serial = chain.variance[0, scenario] > 0
            self.effects = [(b, np.append(columns, [serial[b]] * points)) for b, columns in self.blocks]


def stored(program: Program, region: Region) -> Matrices:
    """The `matrices` section for a single problem."""
    require_room(program, region)
    models: list[SavedModel] = []
    for k in range(program.width.shape[1]):
        layout = Layout(program, k)
        weight, regressors, precision, nugget = (array[0, k] for array in program.blocks[:4])
        blocks: list[SavedBlock] = [
            {
                "weight": float(weight[b]),
                "regressors": regressors[b, :, : layout.size].tolist(),
                "precision": precision[b].tolist(),
                "nugget": nugget[b].tolist(),
                "factor": layout.factors[b][:, columns].tolist(),
            }
            for b, columns in layout.blocks
        ]
        for block, (b, _) in zip(blocks, layout.blocks, strict=True):
            if program.chain and (variance := float(program.chain.variance[0, k, b])):
                block["chain"] = {"variance": variance, "links": program.chain.links[0, k, b].tolist()}
        targets = program.targets[0, k, : layout.size, : layout.width].tolist()
        share = float(program.weights[0, k]) if program.pool.smooth else 1.0
        models.append({"weight": share, "targets": targets, "blocks": blocks})
    rows = zip(*(part.tolist() for part in one_sided(region)), strict=True)
    limits: SavedRegion = {
        "lower": region.lower[0].tolist(),
        "upper": region.reach[0].tolist(),
        "step": region.step[0].astype(int).tolist(),
        "least": region.least[0].astype(int).tolist(),
        "rows": [{"items": items, "visits": visits, "limit": limit} for items, visits, limit in rows],
    }
    return {"measure": program.measure.name, "pooling": program.pool.name, "models": models, "region": limits}
