"""Seeded random problems of every kind."""

import numpy as np

import cvxdesign as cd

CRITERIA = ("D", "Ds", "A", "c", "E", "I", "G")
KINDS = ("model", "dropout", "groups", "bayesian", "maximin")
CONVEX = ("bounds", "linear", "equation", "budget")
CONSTRAINTS = (*CONVEX, "visit cost", "max visits", "min per visit", "multiple")


def example(**options):
    """The README's study."""
    return cd.Problem(cd.Model(cd.Exponential(0, 1, 1), 7, cd.AR1(0.5, 0.6)), 100, **options)


def pick(rng, options):
    return options[rng.integers(len(options))]


def curve(rng, most=3):
    rate = rng.uniform(0.3, 1.2)
    sized = [
        (1, cd.Ratio()),
        (2, cd.Line()),
        (2, cd.Line()),
        (3, cd.Polynomial(2)),
        (3, cd.Exponential(0, rng.uniform(1, 5), rate)),
        (3, cd.Emax(0, 2, 1 / rate)),
        (4, cd.Logistic(0, 3, 1 + rate, -3)),
    ]
    return pick(rng, [each for size, each in sized if size <= most])


def covariance(rng, count):
    variance, rho = pick(rng, [0.02, 0.2, 1.0, 5.0]), pick(rng, [0.0, 1.0, *rng.uniform(0, 1, 4)])
    root = rng.normal(size=(count, rng.integers(1, count + 1)))
    return pick(
        rng,
        [
            None,
            cd.AR1(variance, rho),
            cd.ContinuousAR1(variance, rho),
            cd.CompoundSymmetry(variance, rho),
            cd.RandomIntercept(variance) + cd.AR1(0.3, rho),
            cd.RandomSlope([[variance, 0], [0, 0.05]]),
            variance * root @ root.T / count,
        ],
    )


def model(rng, count, kind, most=3):
    times = np.arange(count) if rng.random() < 0.6 else np.cumsum(rng.uniform(0.4, 1.5, count))
    mean = curve(rng, most)

    def one(dropout=False):
        errors = 1.0 if rng.random() < 0.7 else rng.uniform(0.5, 2, count)
        retention = np.sort(np.append(rng.uniform(0.4, 1, count - 1).round(1), 1))[::-1] if dropout else None
        built = cd.Model(mean, times, covariance(rng, count), errors, retention)
        return built.replace(rate=rng.uniform(0.3, 1.2)) if "rate" in built.parameters else built

    if kind == "groups":
        arms = {"a": one(), "b": one(rng.random() < 0.5)}
        return cd.Groups(arms, [0.3, 0.7], arms["a"].parameters[: rng.integers(2)])
    if kind == "bayesian":
        return cd.Bayesian([one(), one(), one(True)], rng.uniform(0.2, 1, 3))
    return cd.Maximin([one(), one(), one()]) if kind == "maximin" else one(kind == "dropout")


def criterion(rng, name, built):
    names = getattr(built, "models", None)
    names = (names[0] if isinstance(names, tuple) else built).parameters
    if name == "Ds":
        return cd.DOptimal(of=list(names[-rng.integers(1, 3) :]))
    if name == "c":
        return cd.COptimal(names[-1] if rng.random() < 0.6 else rng.normal(size=len(names)))
    return name


def constraint(rng, name, count, items):
    early = np.arange(count) < count / 2
    costs = rng.choice([1.0, 1.1, 1.5, 2.0], count)
    return {
        "bounds": cd.Bounds(rng.integers(0, 2, count), rng.integers(items // 3 + 1, items, count)),
        "linear": cd.LinearConstraint([early * 1.0 - 2.0 * ~early, early], [0, None], [None, 0.8 * items]),
        "equation": cd.LinearConstraint(np.eye(count)[0] - np.eye(count)[-1], 0, 0),
        "budget": cd.Budget(items * costs.mean(), costs),
        "visit cost": cd.Budget(items * costs.mean() + 4, costs, rng.choice([0.0, 1.0, 3.0], count)),
        "max visits": cd.MaxVisits(int(rng.integers(3, count + 1))),
        "min per visit": cd.MinPerVisit(int(rng.integers(2, 4))),
        "multiple": cd.MultipleOf(2),
    }[name]


def problem(seed, name="D", kind="model", limits=(), count=None, items=None):
    """A small problem. With a budget, the total is left open half of the time."""
    rng = np.random.default_rng(seed)
    count = count or int(rng.integers(3, 6))
    items = items or int(pick(rng, [8, 10, 12] if "multiple" in limits else [7, 8, 9, 11]))
    built = model(rng, count, kind, min(count, 3 if items < 20 else 4))
    constraints = [constraint(rng, limit, count, items) for limit in limits]
    total = None if {"budget", "visit cost"} & set(limits) and rng.random() < 0.5 else items
    return cd.Problem(built, total, criterion(rng, name, built), constraints)


def mixture(seed, names=CONSTRAINTS):
    """Up to three of the constraints."""
    rng = np.random.default_rng([seed, 1])
    return tuple(rng.choice(names, rng.integers(4), replace=False).tolist())
