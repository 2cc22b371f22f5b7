"""How long very large problems take under a time limit of 2 s, and what is proven by then."""

import numpy as np
from common import seconds, start, table, timed

import cvxdesign as cd
from cvxdesign.design.statement import compiled

LIMIT = 2
quick = start(__doc__)
ONCE = cd.Bounds(upper=1)


def size(number):
    return max(number // 50, 3) if quick else number


def serial(times, rho=0.7, **options):
    covariance = cd.RandomIntercept(0.5) + cd.ContinuousAR1(1, rho)
    return cd.Model(cd.Polynomial(2), np.linspace(0, 12, times), covariance, **options)


def bank():
    random = np.random.default_rng(0)
    items = cd.ItemBank(random.normal(size=size(200)), random.uniform(0.6, 2, size(200)), stock=1)
    covariance = cd.RandomIntercept(0.5) + cd.ContinuousAR1(1, 0.7)
    retention = np.linspace(1, 0.7, 12)
    return cd.Model(
        cd.Line(-0.5, 0.05), np.linspace(0, 12, 12), covariance, retention=retention, response=items
    )


def arms():
    rates = np.linspace(1, 2, size(300))
    return cd.Groups(
        {f"{rate:g}": cd.Model(cd.Exponential(0, rate, 1), 7, cd.AR1(0.5, 0.5)) for rate in rates}
    )


def rivals(models, times):
    return [serial(size(times), rho) for rho in np.linspace(0.1, 0.9, size(models))]


def eight_visits(model, *constraints):
    return cd.Problem(model, 8, constraints=[ONCE, *constraints])


PROBLEMS = {
    "A bank of 200 items at 12 times, with dropout": lambda: cd.Problem(bank(), size(60)),
    "8 visits of 2,000 times": lambda: eight_visits(serial(size(2000))),
    "8 visits of 1,000 times, with a `MinGap`": lambda: eight_visits(serial(size(1000)), cd.MinGap(0.5)),
    "8 visits of 1,000 times, with dropout": lambda: eight_visits(
        serial(size(1000), retention=np.linspace(1, 0.7, size(1000)))
    ),
    "300 arms": lambda: cd.Problem(arms(), 100),
    "Bayesian, 100 models at 400 times": lambda: eight_visits(cd.Bayesian(rivals(100, 400))),
    "Maximin, 10 models at 500 times": lambda: cd.Problem(
        cd.Maximin(rivals(10, 500)), 40, constraints=[cd.MaxVisits(8)]
    ),
}


def solved(make):
    return make().solve_exact(LIMIT)


def matrices(make):
    return compiled(make()).arrays


rows = []
for name, make in PROBLEMS.items():
    _, building = timed(matrices, make, repeats=2)
    result, taken = timed(solved, make)
    in_time = taken <= max(2 * LIMIT, LIMIT + building)
    bound = f"{result.certificate.efficiency_bound:.1%}"
    rows.append([name, seconds(building), seconds(taken), "yes" if in_time else "no", bound])
table(["Problem", "Matrices alone", "In all", "In time", "Proven efficiency"], rows)
