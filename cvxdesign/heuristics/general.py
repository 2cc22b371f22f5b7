"""General-purpose optimisers: four from SciPy, and a particle swarm.

SLSQP takes the shares and their constraints as they are. The others know no constraints, so they work on
*roots*: any vector x stands for the shares x² / Σ x² (see `Shares.log_losses_of_roots`).

Each returns the best allowed design that the task has seen, which need not be the optimiser's last.
"""

from __future__ import annotations

import collections
from typing import Any

import numpy as np

from ..support.checks import Array
from .epigraph import EpigraphForm
from .shares import Shares
from .task import Task

#: Methods without gradients stop when log losses agree to this.
_STOP_SPREAD = 1e-8
#: A method gets this many iterations or generations. Nelder-Mead gets as many evaluations for each point.
_ITERATIONS = 1000
#: BFGS stops when no entry of the gradient is larger than this.
_BFGS_STOP_GRADIENT = 1e-6
#: SLSQP stops when its objective changes by less than this.
_SLSQP_STOP_CHANGE = 1e-12

#: Nelder-Mead starts at most this often, each time from the best vertex of the start before.
_SIMPLEX_STARTS = 5
#: It does not start again after a start that lowered the log loss by less than this.
_RESTART_GAIN = 100 * _STOP_SPREAD
#: The edges of a new simplex are this share of each root that equal shares have.
_SIMPLEX_EDGE = 0.5

#: A population has this many members for each point, within the next two limits.
_MEMBERS_PER_POINT = 6
#: Even for few points, it has at least this many members.
_FEWEST_MEMBERS = 30
#: Even for many points, it has at most this many members.
_MOST_MEMBERS = 100
#: The member that stands for the usual start is scaled to this largest root, inside the unit cube.
_START_ROOT = 0.7
#: Differential evolution keeps each root in this range. It is wider than the unit cube, since SciPy draws a
#: root that leaves the range afresh, which would make a root of zero hard to reach.
_ROOT_RANGE = (-0.25, 1.25)
#: Differential evolution takes each root of a trial from the mutant with this probability.
_CROSSOVER = 0.9

#: The pull of each best position on a particle is drawn from 0 to this. The value is Clerc and Kennedy's.
_PULL = 2.05
#: Velocities shrink by this factor in each generation. It is Clerc and Kennedy's constriction for that pull.
_CONSTRICTION = 0.7298
#: No root of a particle changes by more than this in one generation.
_TOP_SPEED = 0.5
#: The swarm stops when this many generations together have gained less than `_STOP_SPREAD`.
_SWARM_PATIENCE = 30


def nelder_mead(task: Task) -> Array | None:
    """Nelder-Mead, adapted to the dimension. It restarts, since its simplex can collapse too early."""
    from scipy import optimize

    space = Shares(task)

    def objective(roots: Array) -> float:
        return space.log_losses_of_roots(roots[None])[0]

    # The first vertex is the start itself, and each of the others lies along one axis.
    offsets = np.eye(space.size + 1, space.size, -1) * _SIMPLEX_EDGE / np.sqrt(space.size)
    roots = np.sqrt(space.start())
    log_loss = np.inf
    for _ in range(_SIMPLEX_STARTS):
        roots = roots / (np.linalg.norm(roots) or 1.0)
        options = {
            "initial_simplex": roots + offsets,
            "adaptive": space.size > 1,
            "xatol": np.inf,  # The length of the roots does not matter, so the vertices need not agree.
            "fatol": _STOP_SPREAD,
            "maxfev": _ITERATIONS * space.size,
        }
        minimum = optimize.minimize(objective, roots, method="Nelder-Mead", options=options)
        if minimum.fun > log_loss - _RESTART_GAIN:
            break
        roots = minimum.x
        log_loss = minimum.fun
    return task.best


def bfgs(task: Task) -> Array | None:
    """BFGS on the roots. A repair has no gradient, so it applies only where all shares are allowed."""
    from scipy import optimize

    space = Shares(task)
    space.require_simplex()

    def objective(roots: Array) -> tuple[float, Array]:
        total = roots @ roots
        shares = roots**2 / total
        log_loss, gradient = space.log_loss_and_gradient(shares)
        return log_loss, 2 * roots * (gradient - gradient @ shares) / total  # by the chain rule

    options = {"gtol": _BFGS_STOP_GRADIENT, "maxiter": _ITERATIONS}
    optimize.minimize(objective, np.sqrt(space.start()), jac=True, method="BFGS", options=options)
    return task.best


def slsqp(task: Task) -> Array | None:
    """SLSQP on the shares. For E, G and maximin it gets the epigraph form, which has further variables."""
    from scipy import optimize

    space = Shares(task)
    constraints: list[Any] = []
    if task.compiled.program.smooth:
        objective: Any = space.log_loss_and_gradient
        start = space.start()
    else:
        form = EpigraphForm(space)
        objective = form.objective
        start = form.start
        constraints.append({"type": "ineq", "fun": form.slacks, "jac": form.slack_jacobian})
    further_variables = len(start) - space.size
    constraints += _linear_constraints(space, further_variables)
    upper = np.pad(space.caps, (0, further_variables), constant_values=np.inf)
    optimize.minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(np.zeros(len(start)), upper),
        constraints=constraints,
        options={"ftol": _SLSQP_STOP_CHANGE, "maxiter": _ITERATIONS},
    )
    return task.best


def _linear_constraints(space: Shares, further_variables: int) -> list[Any]:
    """The equations and the inequalities on the shares, as SciPy takes them, with zeros for the rest."""
    from scipy import optimize, sparse

    rows = np.pad(space.rows, [(0, 0), (0, further_variables)])
    lower_limits = np.where(space.equal, space.limits, -np.inf)
    constraints = []
    for chosen in (space.equal, ~space.equal):
        if chosen.any():
            # The matrix is sparse because SciPy checks a dense one in a way that is not safe in threads.
            matrix = sparse.csr_array(rows[chosen])
            constraints.append(optimize.LinearConstraint(matrix, lower_limits[chosen], space.limits[chosen]))
    return constraints


def _population(space: Shares) -> Array:
    """Random roots (rows) in the unit cube. The first stands for the shares that other methods start from."""
    members = int(np.clip(_MEMBERS_PER_POINT * space.size, _FEWEST_MEMBERS, _MOST_MEMBERS))
    roots = space.task.rng.random((members, space.size))
    start = np.sqrt(space.start())
    roots[0] = _START_ROOT * start / (start.max() or 1.0)
    return roots


def differential_evolution(task: Task) -> Array | None:
    """SciPy's differential evolution, with each generation evaluated in one call.

    The final polish is off, since it is a gradient method and would hide what the population achieves.
    """
    from scipy import optimize

    space = Shares(task)
    optimize.differential_evolution(
        lambda columns: space.log_losses_of_roots(columns.T),
        [_ROOT_RANGE] * space.size,
        init=_population(space),
        maxiter=_ITERATIONS,
        recombination=_CROSSOVER,
        tol=0,
        atol=_STOP_SPREAD,
        seed=task.rng,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    return task.best


def particle_swarm(task: Task) -> Array | None:
    """A swarm in which each particle is pulled towards its own best position and the best of all."""
    space = Shares(task)
    rng = task.rng
    positions = _population(space)
    velocities = (rng.random(positions.shape) - positions) / 2
    best_positions = positions.copy()
    best_log_losses = space.log_losses_of_roots(positions)
    recent_lowest = collections.deque([best_log_losses.min()], maxlen=_SWARM_PATIENCE + 1)
    for _ in range(_ITERATIONS):
        personal_pull, global_pull = _PULL * rng.random((2, *positions.shape))
        global_best = best_positions[best_log_losses.argmin()]
        velocities += personal_pull * (best_positions - positions) + global_pull * (global_best - positions)
        velocities = np.clip(_CONSTRICTION * velocities, -_TOP_SPEED, _TOP_SPEED)
        positions = positions + velocities

        log_losses = space.log_losses_of_roots(positions)
        improved = log_losses < best_log_losses
        best_positions[improved] = positions[improved]
        best_log_losses[improved] = log_losses[improved]

        recent_lowest.append(best_log_losses.min())
        recent_gain = recent_lowest[0] - recent_lowest[-1]
        if len(recent_lowest) > _SWARM_PATIENCE and recent_gain < _STOP_SPREAD:
            break
    return task.best
