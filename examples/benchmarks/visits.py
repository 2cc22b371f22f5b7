"""Choosing k of J times under serial correlation, beside enumeration and the bound without paths."""

import itertools
import math
import tempfile
from pathlib import Path

import numpy as np
from common import gap, seconds, start, table, timed

import cvxdesign as cd
from cvxdesign.certificate.whole import with_largest_nugget
from cvxdesign.design.statement import compiled
from cvxdesign.search.visits import for_search, new_search
from cvxdesign.support import linalg
from cvxdesign.support.clock import Deadline

quick = start(__doc__)
SIZES = [(3, 24, 2)] if quick else [(4, 100, 10), (8, 105, 20), (10, 365, 5)]
ENUMERATED = 5_000_000


def model(times, seed):
    random, t = np.random.default_rng([times, seed]), np.linspace(0, 24, times)
    curve = [
        cd.Exponential(0, 1, random.uniform(0.1, 0.4)),
        cd.Emax(0, 1, random.uniform(2, 10)),
        cd.Polynomial(2),
        cd.Logistic(0, 1, 0.5, -0.5 * random.uniform(8, 16)),
        cd.Line(),
    ][seed % 5]
    covariance = cd.ContinuousAR1(1, random.uniform(0.3, 0.95))
    if seed % 2:
        covariance += cd.RandomIntercept(0.5)
    return cd.Model(curve, t, covariance, error_variance=10 ** random.uniform(-1.5, 0))


def enumerate_all(model, visits):
    """The largest log det, by Gaussian elimination on all schedules of a batch at once."""
    times = len(model.times)
    A, V = model.curve.jacobian(model.times), model.covariance_matrix() + model.error_variance * np.eye(times)
    flat = itertools.chain.from_iterable(itertools.combinations(range(times), visits))
    best, size = -np.inf, A.shape[1]
    while (chosen := np.fromiter(itertools.islice(flat, 4096 * visits), int).reshape(-1, visits).T).size:
        # Eliminating the visits from [[V, A], [A', 0]] leaves −M, whose pivots give its determinant.
        K = np.zeros((visits + size, visits + size, chosen.shape[1]))
        K[:visits, :visits], K[:visits, visits:] = V[chosen[:, None], chosen], A[chosen].swapaxes(1, 2)
        for j in range(visits + size):
            for i in range(j + 1, visits + size):
                K[i, i:] -= K[j, i] / K[j, j] * K[j, i:]
        best = np.fmax(best, np.nanmax(np.abs(np.diagonal(K[visits:, visits:])).prod(axis=1)))
    return np.log(best)


def root_gap(problem, best, paths):
    """How far the first box's bound lies from the best design. No public call stops a search there."""
    own = compiled(problem)
    program = for_search(own.arrays, problem.model, own.region) if paths else with_largest_nugget(own.arrays)
    with linalg.quiet():
        search = new_search(program, own.region, best.counts * 1.0, own.optimum.counts[0], Deadline())
        search._start()
    return max(0, -math.expm1(search.nodes[0].floor - search.value))


rows = []
for visits, times, cases in SIZES:
    found = []
    for seed in range(cases):
        problem = cd.Problem(model(times, seed), visits, constraints=cd.Bounds(upper=1))
        result, ours = timed(problem.solve_exact)
        with tempfile.TemporaryDirectory() as folder:
            result.save(Path(folder) / "visits.json")
            checking = timed(cd.verify, Path(folder) / "visits.json")[1]
        peer = np.nan
        if math.comb(times, visits) <= ENUMERATED:
            with np.errstate(all="ignore"):
                value, peer = timed(enumerate_all, problem.model, visits)
            assert abs(value - result.value) < 1e-6
        old, new = (root_gap(problem, result, paths) for paths in (False, True))
        found.append((result.status == "optimal", gap(result), ours, checking, peer / ours, old, new))
    proven, gaps, ours, checking, ratio, old, new = np.array(found).T
    rows.append(
        [
            f"{visits} of {times}",
            f"{proven.sum():.0f} of {cases}",
            f"{gaps.max():.0e}",
            f"{seconds(np.median(ours))} / {seconds(ours.max())}",
            "" if np.isnan(ratio[0]) else f"{np.median(ratio):.1f} / {ratio.min():.1f}",
            f"{seconds(np.median(checking))} / {seconds(checking.max())}",
            *(f"{np.median(each):.2%} / {each.max():.2%}" for each in (old, new)),
        ]
    )
header = ["Visits", "Proven", "Worst gap", "Time", "Ratio", "`verify`"]
table([*header, "Root gap, no paths", "Root gap, paths"], rows)
