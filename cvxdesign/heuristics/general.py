"""General-purpose optimisers: four from SciPy, and a particle swarm."""

from __future__ import annotations

import collections

import numpy as np

from ..checks import Array
from .shares import Shares
from .task import Task

#: Methods without gradients stop when log losses agree to this.
SPREAD = 1e-8
#: The most iterations, or generations of a population.
ITERATIONS = 1000


def nelder_mead(task: Task) -> Array | None:
    """With coefficients adapted to the dimension. It restarts, since its simplex can collapse too early."""
    from scipy import optimize

    space = Shares(task)
    point, value = np.sqrt(space.start()), np.inf
    for _ in range(5):
        point = point / (np.linalg.norm(point) or 1.0)
        simplex = point + np.eye(space.size + 1, space.size, -1) * 0.5 / np.sqrt(space.size)
        options = {"initial_simplex": simplex, "adaptive": space.size > 1, "xatol": np.inf, "fatol": SPREAD}
        found = optimize.minimize(
            lambda x: space.losses(x[None])[0],
            point,
            method="Nelder-Mead",
            options=options | {"maxfev": ITERATIONS * space.size},
        )
        if found.fun > value - 100 * SPREAD:
            break
        point, value = found.x, found.fun
    return task.best


def bfgs(task: Task) -> Array | None:
    """On the roots of the shares, which are free of constraints."""
    from scipy import optimize

    space = Shares(task)
    space.require(space.free, "upper bounds or further linear constraints")

    def slope(point: Array) -> tuple[float, Array]:
        total = point @ point
        shares = point**2 / total
        value, gradient = space.slope(shares)
        return value, 2 * point * (gradient - gradient @ shares) / total

    options = {"gtol": 1e-6, "maxiter": ITERATIONS}
    optimize.minimize(slope, np.sqrt(space.start()), jac=True, method="BFGS", options=options)
    return task.best


def slsqp(task: Task) -> Array | None:
    """On the shares, with the bounds and the linear constraints as they are."""
    from scipy import optimize

    space = Shares(task)
    constraints = [
        optimize.LinearConstraint(space.rows[chosen], low, space.limits[chosen])
        for chosen, low in ((space.equal, space.limits[space.equal]), (~space.equal, -np.inf))
        if chosen.any()
    ]
    optimize.minimize(
        space.slope,
        space.start(),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0 * space.caps, space.caps),
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": ITERATIONS},
    )
    return task.best


def _population(space: Shares) -> Array:
    """Random points in the unit cube, and the one that the other methods start from."""
    points = space.task.rng.random((int(np.clip(6 * space.size, 30, 100)), space.size))
    start = np.sqrt(space.start())
    points[0] = 0.7 * start / (start.max() or 1.0)
    return points


def differential_evolution(task: Task) -> Array | None:
    """A generation is evaluated in one call. SciPy's final polish is off: it is a gradient method."""
    from scipy import optimize

    space = Shares(task)
    optimize.differential_evolution(
        lambda points: space.losses(points.T),
        [(-0.25, 1.25)] * space.size,  # with a margin, as SciPy draws a point outside the box afresh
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
    space, rng = Shares(task), task.rng
    points = _population(space)
    velocity = (rng.random(points.shape) - points) / 2
    own, values = points.copy(), space.losses(points)
    recent = collections.deque([values.min()], maxlen=31)
    for _ in range(ITERATIONS):
        pulls = 2.05 * rng.random((2, *points.shape))
        velocity += pulls[0] * (own - points) + pulls[1] * (own[values.argmin()] - points)
        velocity = np.clip(0.7298 * velocity, -0.5, 0.5)
        points = points + velocity
        found = space.losses(points)
        better = found < values
        own[better], values[better] = points[better], found[better]
        recent.append(values.min())
        if len(recent) == recent.maxlen and recent[0] - recent[-1] < SPREAD:
            break
    return task.best
