"""How large a single problem is when it is written out with a factor for each block, as a saved result is."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..model import memory
from ..support.checks import Array
from .program import Program
from .region import Region

#: A number takes the memory of so many floats, in a list and in copies of the text. So does a row's own list.
_WRITTEN = 18
#: The most characters that a float takes in a list.
_LONGEST = 26
#: The length of a file is judged from this many entries of each array, and then lowered for their scatter.
_SAMPLE, _SURELY = 2000, 0.8


def longer_than(limit: int, program: Program, region: Region) -> bool:
    """Whether the text surely takes more than `limit` bytes. It is not built for that."""
    if _LONGEST * _most_numbers(program, region) <= limit:
        return False
    random = np.random.default_rng(0)
    length = 0.0
    for array, count in _arrays(program, region):
        few = array.flat[random.integers(array.size, size=_SAMPLE)] if array.size > _SAMPLE else array.ravel()
        length += _SURELY * count * array.size * len(str(few.tolist())) / max(few.size, 1)
        if length > limit:
            return True
    return False


def require_room(program: Program, region: Region) -> None:
    """Refuse a problem whose lists and text would not fit in memory."""
    if 8 * _WRITTEN * _most_numbers(program, region) > memory.available():
        numbers = sum(count * (array.size + len(array)) for array, count in _arrays(program, region))
        memory.require(_WRITTEN * numbers, "The matrices of a saved result")


def _most_numbers(program: Program, region: Region) -> int:
    """A quick count that includes the padding, and one for each row."""
    _, K, B, J, r = program.blocks.shape
    p, s = program.targets.shape[-2:]
    return K * (B * (J * (p + r + 4) + (J + r) * (s + 1) + 2) + p * (s + 1)) + 4 * region.rows[0].size


def _arrays(program: Program, region: Region) -> Iterator[tuple[Array, int]]:
    """The large arrays without their padding, each with how often it is repeated."""
    blocks = program.blocks
    yield from ((region.rows[0], 1), (region.visits[0], 1))
    for k, width in enumerate(program.width[0].tolist()):
        size = int((program.spare[0, k] == 0).sum())
        used = np.flatnonzero(blocks.weight[0, k] > 0)
        yield program.targets[0, k, :size, :width], 1
        yield blocks.regressors[0, k, used, :, :size].reshape(-1, size), 1
        yield from ((blocks.precision[0, k, used], 1), (blocks.nugget[0, k, used], 1))
        owners = used if blocks.owner is None else blocks.owner[0, k, used]
        for owner, count in zip(*np.unique(owners, return_counts=True), strict=True):
            factor = blocks.factor[0, k, owner]
            factor = factor[:, factor.any(axis=0)]
            yield factor, int(count)
            # The proof's estimator and effects, as short as they can be.
            yield np.broadcast_to(0.0, (sum(factor.shape), width)), int(count)
