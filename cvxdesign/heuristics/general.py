"""General-purpose optimisers: four from SciPy, and a particle swarm."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable

import numpy as np

from ..support.checks import Array
from .shares import Shares
from .task import Task

#: Methods without gradients stop when log losses agree to this.
SPREAD = 1e-8
#: The most iterations, or generations of a population.
ITERATIONS = 1000
#: A piece counts as at least this share of the largest, since its ceiling is divided by it.
_LEAST_PIECE = 1e-9
#: Clerc and Kennedy's constants for a swarm: the pull of each best position, and the constriction.
_PULL, _CONSTRICTION = 2.05, 0.7298


def nelder_mead(task: Task) -> Array | None:
    """With coefficients adapted to the dimension. It restarts, since its simplex can collapse too early."""
    from scipy import optimize

    space = Shares(task)
    position = np.sqrt(space.start())
    value = np.inf
    for _ in range(5):
        position = position / (np.linalg.norm(position) or 1.0)
        simplex = position + np.eye(space.size + 1, space.size, -1) * 0.5 / np.sqrt(space.size)
        options = {"initial_simplex": simplex, "adaptive": space.size > 1, "xatol": np.inf, "fatol": SPREAD}
        found = optimize.minimize(
            lambda x: space.losses(x[None])[0],
            position,
            method="Nelder-Mead",
            options=options | {"maxfev": ITERATIONS * space.size},
        )
        if found.fun > value - 100 * SPREAD:
            break
        position = found.x
        value = found.fun
    return task.best


def bfgs(task: Task) -> Array | None:
    """On the roots of the shares, which are free of constraints."""
    from scipy import optimize

    space = Shares(task)
    space.require(space.free, "upper bounds or further linear constraints")

    def slope(position: Array) -> tuple[float, Array]:
        total = position @ position
        shares = position**2 / total
        value, gradient = space.slope(shares)
        return value, 2 * position * (gradient - gradient @ shares) / total

    options = {"gtol": 1e-6, "maxiter": ITERATIONS}
    optimize.minimize(slope, np.sqrt(space.start()), jac=True, method="BFGS", options=options)
    return task.best


def slsqp(task: Task) -> Array | None:
    """On the shares, with the bounds and the linear constraints as they are."""
    from scipy import optimize, sparse

    space = Shares(task)
    smooth = task.compiled.program.smooth
    slope, start, constraints = (space.slope, space.start(), []) if smooth else _epigraph(space)
    padding = 0, len(start) - space.size
    rows = np.pad(space.rows, [(0, 0), padding])
    for chosen, low in ((space.equal, space.limits[space.equal]), (~space.equal, -np.inf)):
        if chosen.any():  # SciPy checks a dense matrix in a way that is not safe in threads
            constraints.append(
                optimize.LinearConstraint(sparse.csr_array(rows[chosen]), low, space.limits[chosen])
            )
    optimize.minimize(
        slope,
        start,
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0 * start, np.pad(space.caps, padding, constant_values=np.inf)),
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": ITERATIONS},
    )
    return task.best


def _epigraph(space: Shares) -> tuple[Callable[[Array], tuple[float, Array]], Array, list[object]]:
    """E, G and maximin without their kinks: minimise ceilings, further variables that no piece may exceed.

    Maximin has one ceiling, and otherwise each model has its own.
    """
    program = space.task.compiled.program
    size = space.size
    start = space.start()

    @functools.lru_cache(maxsize=1)  # SLSQP asks for values and gradients in separate calls
    def pieces(shares: bytes) -> tuple[Array, Array]:
        values, gradients = space.task.pieces(space.task.design(space.counts(np.frombuffer(shares))))
        return values, gradients[..., -size:]

    first = pieces(start.tobytes())[0]
    weights = program.weights[0]
    if program.pool.smooth:
        scale = first.max(axis=1)
        owner = np.eye(len(first))
        price = weights * scale / (weights @ scale)
    else:
        scale = np.exp(weights + (np.log(first.max(axis=1)) - weights).max())
        owner = np.ones((len(first), 1))
        price = np.ones(1)
    scale = np.repeat(scale, first.shape[1])
    owner = np.repeat(owner, first.shape[1], axis=0)
    price = np.pad(price, (size, 0))

    def room(x: Array) -> Array:
        return owner @ x[size:] / np.fmax(pieces(x[:size].tobytes())[0].ravel() / scale, _LEAST_PIECE) - 1

    def slopes(x: Array) -> Array:
        values, gradients = pieces(x[:size].tobytes())
        ratio = np.fmax(values.ravel() / scale, _LEAST_PIECE)
        rate = (owner @ x[size:] / (scale * ratio**2))[:, None]
        return np.hstack([-gradients.reshape(-1, size) * space.span * rate, owner / ratio[:, None]])

    start = np.append(start, np.ones(owner.shape[1]))
    return lambda x: (price @ x, price), start, [{"type": "ineq", "fun": room, "jac": slopes}]


def _population(space: Shares) -> Array:
    """Random positions in the unit cube, and the one that the other methods start from."""
    positions = space.task.rng.random((int(np.clip(6 * space.size, 30, 100)), space.size))
    start = np.sqrt(space.start())
    positions[0] = 0.7 * start / (start.max() or 1.0)
    return positions


def differential_evolution(task: Task) -> Array | None:
    """A generation is evaluated in one call. SciPy's final polish is off: it is a gradient method."""
    from scipy import optimize

    space = Shares(task)
    optimize.differential_evolution(
        lambda positions: space.losses(positions.T),
        [(-0.25, 1.25)] * space.size,  # with a margin, as SciPy draws a position outside the box afresh
        init=_population(space),
        maxiter=ITERATIONS,
        recombination=0.9,
        tol=0,
        atol=SPREAD,
        seed=task.rng,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    return task.best


def particle_swarm(task: Task) -> Array | None:
    """A global-best swarm with the usual constriction, until 30 generations have brought nothing."""
    space = Shares(task)
    rng = task.rng
    positions = _population(space)
    velocity = (rng.random(positions.shape) - positions) / 2
    own = positions.copy()
    values = space.losses(positions)
    recent = collections.deque([values.min()], maxlen=31)
    for _ in range(ITERATIONS):
        pulls = _PULL * rng.random((2, *positions.shape))
        velocity += pulls[0] * (own - positions) + pulls[1] * (own[values.argmin()] - positions)
        velocity = np.clip(_CONSTRICTION * velocity, -0.5, 0.5)
        positions = positions + velocity
        found = space.losses(positions)
        better = found < values
        own[better] = positions[better]
        values[better] = found[better]
        recent.append(values.min())
        if len(recent) == recent.maxlen and recent[0] - recent[-1] < SPREAD:
            break
    return task.best
