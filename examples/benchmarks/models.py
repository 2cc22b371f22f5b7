"""Bayesian and maximin designs over many models at J = 7, against SLSQP with gradients."""

import numpy as np
import peers
from common import gap, seconds, start, table, timed
from scipy.optimize import minimize

import cvxdesign as cd

quick = start(__doc__)
TIMES, ITEMS, P = 7, 100, 3


def draws(count):
    """Each model's rate and correlation."""
    return np.random.default_rng(4).uniform([0.3, 0.1], [2.0, 0.9], (count, 2))


def ours(kind, count):
    models = [
        cd.Model(cd.Exponential(0, 1, rate), TIMES, cd.AR1(0.5, rho)) for rate, rho in draws(count).tolist()
    ]
    return cd.Problem(kind(models), ITEMS).solve()


def matrices(count):
    """The peer builds all its matrices in a few array operations."""
    rate, rho = draws(count).T[:, :, None]
    t = np.arange(float(TIMES))
    left = np.exp(-rate * t)
    A = np.linalg.qr(np.stack([left, 1 - left, t * left], axis=2))[0]
    return A, 0.5 * rho[:, :, None] ** np.abs(t[:, None] - t)


def bayesian_peer(count):
    A, sigma = matrices(count)
    return peers.slsqp(lambda w: [x.mean(axis=0) for x in peers.log_dets(w, A, sigma, ITEMS)], TIMES, P)[0]


def maximin_peer(count):
    """Each model's own optimum first, then the epigraph form."""
    A, sigma = matrices(count)
    best = []
    for model in zip(A, sigma, strict=True):
        weights = peers.slsqp(lambda w, model=model: peers.log_det(w, *model, ITEMS), TIMES, P)[0]
        best.append(peers.log_det(weights, *model, ITEMS)[0])
    last = {}

    def at(x):
        if x.tobytes() not in last:
            last.clear()
            last[x.tobytes()] = peers.log_dets(x[:-1], A, sigma, ITEMS)
        return last[x.tobytes()]

    top = np.eye(TIMES + 1)[-1]
    limits = [
        {"type": "eq", "fun": lambda x: x[:-1].sum() - 1, "jac": lambda x: 1 - top},
        {
            "type": "ineq",
            "fun": lambda x: at(x)[0] - best - x[-1],
            "jac": lambda x: np.column_stack([at(x)[1], -np.ones(count)]),
        },
    ]
    first, bounds = np.append(np.full(TIMES, 1 / TIMES), -1), [(0, 1)] * TIMES + [(None, None)]
    options = {"jac": True, "bounds": bounds, "constraints": limits, "options": {"ftol": 1e-7}}
    return minimize(lambda x: (-x[-1], -top), first, method="SLSQP", **options).x[:-1]


rows = []
for kind, peer, counts in (
    (cd.Bayesian, bayesian_peer, (100, 1000, 10_000)),
    (cd.Maximin, maximin_peer, (20, 200, 2000)),
):
    for count in (15,) if quick else counts:
        result, time = timed(ours, kind, count, repeats=3)
        weights, other = timed(peer, count, repeats=3)
        lost = 1 - result.problem.efficiency(ITEMS * weights)
        row = [
            f"{kind.__name__}, {count:,}",
            result.method,
            seconds(time),
            seconds(time / count),
            f"{gap(result):.0e}",
        ]
        rows.append([*row, seconds(other), f"{lost:.0e}", f"{other / time:.1f}"])
table(["Models", "Method", "Time", "Per model", "Gap", "SLSQP", "SLSQP's true loss", "Ratio"], rows)
