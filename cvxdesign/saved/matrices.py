"""A problem's arrays as a saved result stores them: as lists, and without padding.

A `Program` pads its scenarios with zeros until all have one shape, whereas a file gives each its own. The
sizes J, r, p and s are those of `arrays/program.py`. Every program and region here holds a single problem.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.extent import require_room
from ..arrays.program import Program
from ..arrays.region import Region
from ..checker.saved import Matrices, SavedBlock, SavedModel, SavedRegion
from ..search.lattice import one_sided
from ..support.checks import Array


class BlockLayout(NamedTuple):
    """Which entries of one block's padded arrays are real."""

    place: int  # among the scenario's blocks
    factor: Array  # (J, r): L with its padding, and without the chain if the program has that apart
    factor_columns: Array  # (r,): true for the columns of L that are not zero
    #: True for the real rows of a witness's effects. There is one for each column of L, and if the program
    #: has its chains apart, then one for each point.
    effect_rows: Array


class ScenarioLayout:
    """Which entries of one problem's padded arrays are real, in one scenario.

    Attributes:
        size: The number of parameters, p.
        width: The number of targets, s.
        blocks: The blocks that have subjects.
    """

    def __init__(self, program: Program, scenario: int) -> None:
        self.size = int((program.spare[0, scenario] == 0).sum())
        self.width = int(program.width[0, scenario])
        with_subjects = np.flatnonzero(program.blocks.weight[0, scenario] > 0)
        self.blocks = [_block_layout(program, scenario, place) for place in with_subjects.tolist()]


def layouts_of(program: Program) -> list[ScenarioLayout]:
    """The layout of each scenario."""
    scenarios = program.width.shape[1]
    return [ScenarioLayout(program, scenario) for scenario in range(scenarios)]


def _block_layout(program: Program, scenario: int, place: int) -> BlockLayout:
    chain = program.chain
    if chain is None:
        factor = program.blocks.factor_of(0, scenario, place)
        chain_rows = np.zeros(0, dtype=bool)
    else:
        factor = chain.factor[0, scenario, place]
        chain_rows = np.full(program.points, chain.variance[0, scenario, place] > 0)
    columns = np.asarray(factor.any(axis=0))
    effect_rows = np.concatenate([columns, chain_rows])
    return BlockLayout(place=place, factor=factor, factor_columns=columns, effect_rows=effect_rows)


def stored(program: Program, region: Region) -> Matrices:
    """The file's part `matrices`."""
    require_room(program, region)
    scenarios = program.width.shape[1]
    return {
        "measure": program.measure.name,
        "pooling": program.pool.name,
        "models": [_stored_model(program, scenario) for scenario in range(scenarios)],
        "region": _stored_region(region),
    }


def _stored_model(program: Program, scenario: int) -> SavedModel:
    layout = ScenarioLayout(program, scenario)
    # A maximin program's weights are the scenarios' own optimal losses, which the proof has to show.
    weight = float(program.weights[0, scenario]) if program.pool.smooth else 1.0
    saved: SavedModel = {
        "weight": weight,
        "targets": program.targets[0, scenario, : layout.size, : layout.width].tolist(),
        "blocks": [_stored_block(program, scenario, block, layout.size) for block in layout.blocks],
    }
    if program.known.size:
        saved["known"] = program.known[0, scenario, :, : layout.size].tolist()
    return saved


def _stored_block(program: Program, scenario: int, block: BlockLayout, parameters: int) -> SavedBlock:
    blocks = program.blocks
    index = 0, scenario, block.place
    saved: SavedBlock = {
        "weight": float(blocks.weight[index]),
        "regressors": blocks.regressors[index][:, :parameters].tolist(),
        "precision": blocks.precision[index].tolist(),
        "nugget": blocks.nugget[index].tolist(),
        "factor": block.factor[:, block.factor_columns].tolist(),
    }
    chain = program.chain
    if chain is not None and chain.variance[index] != 0:
        saved["chain"] = {"variance": float(chain.variance[index]), "links": chain.links[index].tolist()}
    return saved


def _stored_region(region: Region) -> SavedRegion:
    """A file has neither infinite bounds nor equations. The reach and pairs of rows stand for them."""
    item_costs, visit_costs, limits = one_sided(region)
    rows = zip(item_costs.tolist(), visit_costs.tolist(), limits.tolist(), strict=True)
    return {
        "lower": region.lower[0].tolist(),
        "upper": region.reach[0].tolist(),
        "step": region.step[0].astype(int).tolist(),
        "least": region.least[0].astype(int).tolist(),
        "rows": [{"items": items, "visits": visits, "limit": limit} for items, visits, limit in rows],
    }
