"""How many floats each step holds at its peak, for one design of a program.

A program has K scenarios of B blocks, J points, r random effects, p parameters and s targets. Each term
below is the size of one kind of array, times the number of its copies that are alive at once. Those numbers
are measured; tests/model/test_memory.py holds them to what is really allocated.
"""

from __future__ import annotations

from .program import Program

#: Work that can be split is done in batches of about this many numbers, which bounds its memory.
BATCH = 2**24


def held(program: Program) -> int:
    """The floats in one problem's own arrays."""
    _, K, B, J, r = program.blocks.shape
    p, s = program.targets.shape[-2:]
    copies = 1  # of the regressors and the targets
    if program.stated is not None:
        copies += 1
    if program.derivative_errors is not None:
        copies += 1
    factors = program.blocks.factor.shape[2]  # fewer than B if blocks share them
    return K * (B * J * (copies * p + 2) + factors * J * r + copies * p * s)


def information(program: Program) -> int:
    """The floats that it takes to compute the residuals, the information matrix and the loss."""
    _, K, B, J, r = program.blocks.shape
    p, s = program.targets.shape[-2:]
    if program.blocks.owner is None:
        factorisation = K * B * r * (2 * J + 3 * r)
    else:
        shared_factors = program.blocks.factor.shape[2]
        factorisation = K * shared_factors * J * r + 3 * J * (J + r)
    residuals = B * (4 * (J + r) * p + 3 * J)
    return factorisation + K * (residuals + 3 * p * p + 4 * p * s)


def certificate(program: Program) -> int:
    """The floats of `information`, together with those of the witnesses X and V and their bounds."""
    _, K, B, J, r = program.blocks.shape
    p, s = program.targets.shape[-2:]
    # The best witness so far is kept, with its rivals and the choices between them.
    copies = 5 if program.smooth else 9
    witnesses = K * s * (B * (5 * J // 2 + copies * r) + copies * p)
    products = min(K * s * s, max(BATCH, s * s))  # X'Q for the targets Q, which is formed in batches
    return information(program) + witnesses + 2 * products
