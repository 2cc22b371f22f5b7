"""Time and memory of choosing items from a bank, and the time of fitting item-level data."""

import time
import tracemalloc

import numpy as np
from common import seconds, start, table, timed

import cvxdesign as cd

quick = start(__doc__)


def problem(kinds, times, items, seed, scoring=None):
    """With a scoring, every third item has two to four steps. Only graded ones are put in order."""
    rng = np.random.default_rng(seed)
    difficulty = rng.normal(0, 1.3, kinds)
    discrimination = rng.lognormal(0, 0.3, kinds)
    steps = [[] for _ in range(kinds)]
    for kind in range(0, kinds, 3) if scoring else ():
        count = rng.integers(2, 5)
        drawn = np.linspace(-1, 1, count) + rng.normal(0, 0.5, count)
        steps[kind] = np.sort(drawn) if scoring == "graded" else drawn
    bank = cd.ItemBank(difficulty, discrimination, stock=1, steps=steps, scoring=scoring)
    covariance = cd.RandomIntercept(0.5) + cd.AR1(0.5, 0.6)
    return cd.Problem(cd.Model(cd.Exponential(-1, 1.5, 3 / times), times, covariance, response=bank), items)


rows = []
for size in [(8, 3, 6)] if quick else [(50, 7, 30), (200, 7, 60), (500, 10, 60)]:
    seeds = range(1 if quick else 5)
    fractional = max(timed(lambda s=seed, n=size: problem(*n, s).solve())[1] for seed in seeds)
    runs = [timed(lambda s=seed, n=size: problem(*n, s).solve_exact(gap=1e-3)) for seed in seeds]
    tracemalloc.start()
    problem(*size, 0).solve_exact()
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    lowest = min(result.certificate.efficiency_bound for result, _ in runs)
    figures = seconds(fractional), seconds(max(taken for _, taken in runs)), f"{np.floor(lowest * 1e5) / 1e5}"
    rows.append([*size, *figures, f"{memory / 1e6:,.0f} MB"])
table(["Bank", "Times", "Items", "`solve`", "`solve_exact(gap=1e-3)`", "Lowest bound", "Peak memory"], rows)


def processor_time(search, scoring):
    """The mean over five banks, each the best of three runs. Building the bank and the model counts too."""
    size = (9, 3, 6) if quick else (200, 7, 60)
    times = np.empty((1, 1) if quick else (5, 3))
    for seed, run in np.ndindex(times.shape):
        began = time.process_time()
        search(problem(*size, seed, scoring))
        times[seed, run] = time.process_time() - began
    return max(times.min(axis=1).mean(), time.get_clock_info("process_time").resolution)


rows = []
for name, search in (
    ("`solve`", lambda stated: stated.solve()),
    ("`solve_exact(gap=1e-3)`", lambda stated: stated.solve_exact(gap=1e-3)),
):
    plain = processor_time(search, None)
    with_steps = [processor_time(search, scoring) for scoring in ("partial-credit", "graded")]
    rows.append([name, seconds(plain), *(f"{seconds(each)} ({each / plain:.2f}×)" for each in with_steps)])
table(["Bank of 200", "Right or wrong", "A third partial credit", "A third graded"], rows)

sizes, rows = (1_000,) if quick else (10_000, 100_000, 1_000_000), []
for name, covariance in (
    ("intercept", cd.RandomIntercept(1)),
    ("cs", cd.CompoundSymmetry(1, 0.6)),
    ("ar1", cd.AR1(1, 0.6)),
):
    model = cd.Model(cd.Line(-0.5, 0.4), 4, covariance, response=cd.Binary([-0.5, 0, 0.5, 1]))
    design, row = cd.Problem(model, 40).certify([10] * 4), [name]
    for size in sizes:
        data = cd.simulate(design, size // 40, seed=0)
        row.append(
            seconds(
                timed(
                    lambda d=data, c=name: cd.fit(d, "Line", c, response="binary", difficulty="difficulty")
                )[1]
            )
        )
    rows.append(row)
table(["Covariance", *(f"{size:,} responses" for size in sizes)], rows)
