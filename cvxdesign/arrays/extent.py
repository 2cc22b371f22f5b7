"""How large a single problem is when it is written out with a factor for each block, as a saved result is.

Blocks may share a factor in memory, so the text can be far larger than the program. Its size is therefore
estimated without building it. The sizes K, B, J, r, p and s are those of `program.py`.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..model import memory
from ..support.checks import Array
from .program import Program
from .region import Region

#: A written number takes the memory of this many floats, in its list and in the copies of the text. So does
#: the list that holds a row.
_FLOATS_PER_NUMBER = 18
#: A float takes at most this many characters in a list.
_MOST_CHARACTERS = 26
#: The length of an array's text is estimated from a sample of this many entries.
_SAMPLE_SIZE = 2000
#: That estimate is multiplied by this, so that an unlucky sample does not refuse a file that would fit.
_SAMPLING_DISCOUNT = 0.8


def longer_than(limit: int, program: Program, region: Region) -> bool:
    """Whether the text surely takes more than `limit` bytes."""
    if _MOST_CHARACTERS * _most_numbers(program, region) <= limit:
        return False
    random = np.random.default_rng(0)
    length = 0.0
    for array, copies in _large_arrays(program, region):
        if array.size > _SAMPLE_SIZE:
            sample = array.flat[random.integers(array.size, size=_SAMPLE_SIZE)]
        else:
            sample = array.ravel()
        characters = len(str(sample.tolist()))
        length += _SAMPLING_DISCOUNT * copies * array.size * characters / max(sample.size, 1)
        if length > limit:
            return True
    return False


def require_room(program: Program, region: Region) -> None:
    """Refuse a problem whose lists and text would not fit in memory."""
    most_bytes = 8 * _FLOATS_PER_NUMBER * _most_numbers(program, region)
    if most_bytes > memory.available():
        numbers = sum(copies * (array.size + len(array)) for array, copies in _large_arrays(program, region))
        memory.require(_FLOATS_PER_NUMBER * numbers, "The matrices of a saved result")


def _most_numbers(program: Program, region: Region) -> int:
    """A quick upper bound on the numbers to write. It includes the padding, and one number for each row."""
    _, K, B, J, r = program.blocks.shape
    p, s = program.targets.shape[-2:]
    block_matrices = J * (p + r + 4)
    block_proof = (J + r) * (s + 1)
    targets = p * (s + 1) + program.known.shape[-2] * (p + s + 2)
    return K * (B * (block_matrices + block_proof + 2) + targets) + 4 * region.rows[0].size


def _large_arrays(program: Program, region: Region) -> Iterator[tuple[Array, int]]:
    """The large arrays without their padding, each with the number of times that it is written."""
    blocks = program.blocks
    yield region.rows[0], 1
    yield region.visits[0], 1
    for k, width in enumerate(program.width[0].tolist()):
        parameters = int((program.spare[0, k] == 0).sum())
        used = np.flatnonzero(blocks.weight[0, k] > 0)
        yield program.targets[0, k, :parameters, :width], 1
        yield blocks.regressors[0, k, used, :, :parameters].reshape(-1, parameters), 1
        yield program.known[0, k, :, :parameters], 1
        yield blocks.precision[0, k, used], 1
        yield blocks.nugget[0, k, used], 1
        owners = used if blocks.owner is None else blocks.owner[0, k, used]
        for owner, copies in zip(*np.unique(owners, return_counts=True), strict=True):
            factor = blocks.factor[0, k, owner]
            factor = factor[:, factor.any(axis=0)]
            yield factor, int(copies)
            # The proof adds an estimator (J × s) and effects (r × s). Zeros are the shortest they can be.
            yield np.broadcast_to(0.0, (sum(factor.shape), width)), int(copies)
