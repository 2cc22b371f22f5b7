"""How many floats each step holds at its peak, for one design of a program.

Each term is the size of one kind of array, times the number of its copies that are alive at once. Those
numbers are measured; tests/model/test_memory.py holds them to what is really allocated.
"""

from __future__ import annotations

from .program import Program

#: Work that can be split is done in batches of about this many numbers, which bounds its memory.
BATCH = 2**24


def held(program: Program) -> int:
    """One problem's own arrays."""
    _, K, B, J, r = program.blocks.shape
    p, s = program.targets.shape[-2:]
    copies = 1 + (program.stated is not None) + (program.derivative_errors is not None)
    return K * (B * J * (copies * p + 2) + program.blocks.factor.shape[2] * J * r + copies * p * s)


def information(program: Program) -> int:
    """The residuals, M and the loss."""
    _, K, B, J, r = program.blocks.shape
    p, s = program.targets.shape[-2:]
    if program.blocks.owner is None:
        factored = K * B * r * (2 * J + 3 * r)
    else:
        factored = K * program.blocks.factor.shape[2] * J * r + 3 * J * (J + r)
    return factored + K * (B * (4 * (J + r) * p + 3 * J) + 3 * p * p + 4 * p * s)


def certificate(program: Program) -> int:
    """The information, with witnesses and their bounds."""
    _, K, B, J, r = program.blocks.shape
    p, s = program.targets.shape[-2:]
    kept = 5 if program.smooth else 9  # the best witness so far, its rivals, and the choices between them
    inner = min(K * s * s, max(BATCH, s * s))  # X'Q
    return information(program) + K * s * (B * (5 * J // 2 + kept * r) + kept * p) + 2 * inner
