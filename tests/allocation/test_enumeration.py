"""Seeded small allocations, against every allocation that there is."""

import collections
import itertools
import math
from typing import NamedTuple

import numpy as np
import oracle
import pytest
from scipy.optimize import minimize

import cvxdesign as cd
from cvxdesign.allocation import column_generation, listed, search, solving
from cvxdesign.allocation.listing import all_schedules
from cvxdesign.design.statement import compiled

#: For J times: the items per subject, and the constraints.
LIMITS = [
    lambda J: (2, [cd.Bounds(upper=1)]),
    lambda J: (2, []),
    lambda J: (3, [cd.MaxVisits(2), cd.Bounds(upper=2)]),
    lambda J: (None, [cd.Budget(4, 1.5, 0.5), cd.MinGap(1.2)]),
    lambda J: (4, [cd.MultipleOf(2), cd.Bounds(lower=np.eye(J)[0])]),
    lambda J: (3, [cd.LinearConstraint(np.eye(J)[0] - np.eye(J)[-1], 0, 1), cd.Bounds(upper=1)]),
    lambda J: (1, []),
]
ARM_SHARES = np.array([0.4, 0.6])


class Case(NamedTuple):
    problem: cd.Problem
    subjects: int
    choose_shares: bool
    max_schedules: int | None

    def allocate(self, subjects, time_limit):
        return self.problem.allocate(
            subjects,
            choose_shares=self.choose_shares,
            max_schedules=self.max_schedules,
            time_limit=time_limit,
        )


def random_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    grouped = seed % 3 == 1
    pooled = pick(None, None, None, cd.Bayesian, cd.Maximin)
    times = np.cumsum(rng.uniform(0.5, 1.5, 3 if grouped else 4))
    curve = pick(cd.Line(-1, 0.5), cd.Line(-1, 0.5) if grouped else cd.Exponential(-1, 1, 0.5))
    response = pick(None, None, None, None, None, cd.Binary(0.3), cd.Poisson())

    def arm():
        variance = rng.uniform(0.2, 1.5)
        covariance = pick(
            None,
            cd.RandomIntercept(variance),
            cd.ContinuousAR1(variance, 0.6),
            cd.CompoundSymmetry(variance, 0.5),
            cd.RandomSlope.from_sd(variance, 0.2),
        )
        retention = pick(None, np.linspace(1, rng.uniform(0.4, 0.9), len(times)))
        noise = {"response": response} if response else {"error_variance": rng.uniform(0.2, 2)}
        return cd.Model(curve, times, covariance, retention=retention, **noise)

    shared = pick((), "intercept", ("intercept", "slope"))
    models = [cd.Groups({"a": arm(), "b": arm()}, [2, 3], shared) if grouped else arm() for _ in range(2)]
    model = pooled(models) if pooled else models[0]
    last = models[0].parameters[-1]
    criterion = pick("D", "D", "A", "E", "I", "G", cd.COptimal(last), cd.DOptimal([last]))
    items, limits = pick(*LIMITS)(len(times))
    choose_shares = pick(True, False) if grouped else False
    max_schedules = pick(None, None, 1, 2, 3)
    return Case(
        problem=cd.Problem(model, items, criterion, limits),
        subjects=int(rng.integers(3, 5 if grouped else 6)),
        choose_shares=choose_shares,
        max_schedules=max_schedules,
    )


class Enumeration:
    """All the columns of a case, by schedule and then by arm. Allocations are rows of shares on them."""

    def __init__(self, case):
        self.case = case
        self.criterion = case.problem.criterion
        model = case.problem.model
        designs = oracle.whole_designs(case.problem)
        self.schedules = designs[designs.any(axis=1)]
        self.models = model.models if isinstance(model, cd.Bayesian | cd.Maximin) else [model]
        self.information = [
            np.concatenate([oracle.schedule_information(model, counts) for counts in self.schedules])
            for model in self.models
        ]
        self.targets = [oracle.targets(model, self.criterion) for model in self.models]
        self.arms = list(self.models[0].models) if isinstance(self.models[0], cd.Groups) else [None]
        self.fixed_arm_sizes = len(self.arms) > 1 and not case.choose_shares

    def losses_by_model(self, shares):
        return np.array(
            [
                oracle.matrix_loss(np.tensordot(shares, information, 1), targets, self.criterion)
                for information, targets in zip(self.information, self.targets, strict=True)
            ]
        )

    def any_is_estimable(self, shares):
        return np.isfinite(self.losses_by_model(shares)).all(axis=0).any()

    def loss_function(self, allocation):
        """The pooled loss. Maximin's references follow from the efficiencies, which another test checks."""
        efficiencies = allocation.certificate.efficiencies
        if efficiencies is not None:
            references = self.losses_by_model(self.shares_of(allocation)) * efficiencies[:, None]
            return lambda shares: (self.losses_by_model(shares) / references).max(axis=0)
        if isinstance(self.criterion, cd.DOptimal):
            return lambda shares: np.exp(np.log(self.losses_by_model(shares)).mean(axis=0))
        return lambda shares: self.losses_by_model(shares).mean(axis=0)

    def shares_of(self, allocation):
        shares = np.zeros((len(self.schedules), len(self.arms)))
        arms = allocation.groups or [None] * len(allocation.shares)
        for counts, arm, share in zip(allocation.schedules, arms, allocation.shares, strict=True):
            shares[self.schedules.tolist().index(counts.tolist()), self.arms.index(arm)] += share
        return shares.reshape(1, -1)

    def whole_allocations(self):
        """Every allowed allocation of the case's subjects."""
        subjects = self.case.subjects
        columns = len(self.schedules) * len(self.arms)
        choices = itertools.combinations_with_replacement(range(columns), subjects)
        counts = np.array([np.bincount(choice, minlength=columns) for choice in choices])
        by_arm = counts.reshape(len(counts), -1, len(self.arms))
        allowed = by_arm.any(axis=2).sum(axis=1) <= (self.case.max_schedules or math.inf)
        if self.fixed_arm_sizes:
            allowed &= by_arm[:, :, 0].sum(axis=1) == round(ARM_SHARES[0] * subjects)
        return counts[allowed] / subjects

    def even_allocations(self):
        """Equal shares on each largest allowed set of schedules. If none is estimable, no shares are."""
        count = len(self.schedules)
        sets = list(itertools.combinations(range(count), min(self.case.max_schedules or count, count)))
        in_set = np.array([np.isin(range(count), members) for members in sets])
        return self.normalised(np.repeat(in_set, len(self.arms), axis=1))

    def normalised(self, weights):
        """Rows of weights on the columns, scaled so that they are allowed shares."""
        if not self.fixed_arm_sizes:
            return weights / weights.sum(axis=1, keepdims=True)
        by_arm = weights.reshape(len(weights), -1, len(self.arms))
        return (by_arm / by_arm.sum(axis=1, keepdims=True) * ARM_SHARES).reshape(weights.shape)

    def optimised_allocations(self, loss):
        """The best shares by a general optimiser, on each of the few sets of schedules that promise most."""
        starts = self.even_allocations()
        losses = loss(starts)
        best_first = np.argsort(losses)[: min(3, np.isfinite(losses).sum())]
        return np.vstack([self.optimised(loss, start) for start in starts[best_first]])

    def optimised(self, loss, start):
        columns = np.eye(len(start))[start > 0]
        steps = 1e-8 * np.eye(len(columns))

        def log_loss_and_slopes(weights):
            shares = self.normalised(np.vstack([weights, weights + steps]) @ columns)
            values = np.log(np.minimum(loss(shares), 1e300))
            return values[0], (values[1:] - values[0]) / 1e-8

        # No weight falls to 0, since the oracle's losses are inexact very close to a singular matrix.
        bounds = [(1e-6, 1)] * len(columns)
        options = {"ftol": 1e-10, "maxiter": 40}
        weights = minimize(
            log_loss_and_slopes, columns @ start, jac=True, method="SLSQP", bounds=bounds, options=options
        ).x
        return np.vstack([start, self.normalised(weights[None] @ columns)])


def survives_saving(allocation, folder):
    allocation.save(folder / "a.json")
    return cd.load(folder / "a.json") == allocation


@pytest.mark.parametrize(
    "seed", [*range(30), *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(30, 200))]
)
def test_whole_subjects_equal_enumeration(seed, tmp_path):
    case = random_case(seed)
    enumeration = Enumeration(case)
    rivals = enumeration.whole_allocations()
    if not enumeration.any_is_estimable(rivals):  # 3 of the first 30 seeds
        with pytest.raises(cd.NotEstimableError):
            case.allocate(case.subjects, time_limit=None)
        return
    allocation = case.allocate(case.subjects, time_limit=None)
    shares = enumeration.shares_of(allocation)
    loss = enumeration.loss_function(allocation)
    assert allocation.status == "optimal"
    assert loss(shares)[0] == pytest.approx(loss(rivals).min(), rel=allocation.certificate.tolerance)
    assert np.abs(rivals - shares).max(axis=1).min() < 1e-12
    assert survives_saving(allocation, tmp_path)


@pytest.fixture(params=["listed", "generated"])
def small_pools(request, monkeypatch):
    """Pools so small that the ceilings have to cover most schedules."""
    monkeypatch.setattr(solving, "_FEW_COLUMNS", 0)
    monkeypatch.setattr(search, "_ALL_COLUMNS", 0)
    monkeypatch.setattr(search, "_MOST_COLUMNS", 4)
    monkeypatch.setattr(listed, "_STRETCHES", 1)
    monkeypatch.setattr(listed, "_BEST", 1)
    monkeypatch.setattr(column_generation, "_LARGE_POOL", 6)
    if request.param == "generated":
        monkeypatch.setattr(solving, "_MOST_LISTED_NUMBERS", 0)


def checked_claim(seed, whole, time_limit, folder):
    """Check one answer against the oracle, and say of which kind it was."""
    case = random_case(seed)
    subjects = case.subjects if whole else None
    enumeration = Enumeration(case)
    rivals = enumeration.whole_allocations() if whole else enumeration.even_allocations()
    if not enumeration.any_is_estimable(rivals):
        with pytest.raises(cd.NotEstimableError):
            case.allocate(subjects, time_limit)
        return "impossible"

    allocation = case.allocate(subjects, time_limit)
    loss = enumeration.loss_function(allocation)
    if not whole:
        rivals = enumeration.optimised_allocations(loss)
    efficiency = loss(rivals).min() / loss(enumeration.shares_of(allocation))[0]
    assert efficiency < 1 + 1e-3, "the oracle's rivals are too poor to test the bound"
    assert allocation.certificate.efficiency_bound <= efficiency * (1 + 1e-9)
    if time_limit is None and not whole and case.max_schedules is None:
        assert allocation.status == "optimal"
    assert survives_saving(allocation, folder)
    return "beaten" if efficiency < 0.999 else "matched"


#: Even a search that is cut short mostly finds the best allocation, and then no bound can be too high. So
#: these seeds are one for each time limit, an impossible case, and some whose answers the oracle beats.
TELLING_SEEDS = [3, 5, 9, 14, 26, 28, 48, 66, 72]


@pytest.mark.parametrize("whole", [True, False], ids=["subjects", "shares"])
@pytest.mark.parametrize(
    "seeds", [TELLING_SEEDS, pytest.param(range(100), marks=pytest.mark.thorough)], ids=["few", "many"]
)
def test_no_bound_overclaims(small_pools, seeds, whole, tmp_path):
    time_limits = [0, 0.02, 0, None]
    kinds = collections.Counter(checked_claim(seed, whole, time_limits[seed % 4], tmp_path) for seed in seeds)
    assert kinds["beaten"] >= 4
    assert 1 <= kinds["impossible"] <= len(seeds) / 5


def random_limits(rng, by_budget):
    """Some constraints for 5 times. With `by_budget` they include a budget, which limits the items."""
    bounds = cd.Bounds(rng.choice([0, 0, 0, 0.5, 2], 5), rng.choice([2, 3.5, 9], 5))
    budget = cd.Budget(rng.uniform(6, 12), rng.uniform(1, 2, 5), rng.choice([0, 1.5]))
    both_signs = cd.LinearConstraint(rng.integers(-2, 3, (2, 5)), [-3, 1], [4, rng.choice([1, 9])])
    limits = [bounds, budget, both_signs, cd.MaxVisits(3), cd.MinGap(2), cd.MinPerVisit(2), cd.MultipleOf(2)]
    return [limit for limit in limits if rng.random() < 0.35 or (limit is budget and by_budget)]


@pytest.mark.parametrize("seed", range(40))
def test_the_list_has_every_allowed_schedule(seed):
    """A third of the draws allow no schedule at all. So each seed goes on until one allows several."""
    rng = np.random.default_rng(seed)
    by_budget = seed % 2 == 1
    bank = cd.ItemBank([0, 1], stock=[2, None]) if seed % 4 == 0 else None
    model = cd.Model(cd.Line(0, 1), 5, response=bank)
    expected = []
    while len(expected) < 5:
        problem = cd.Problem(model, None if by_budget else 6, "D", random_limits(rng, by_budget))
        region = compiled(problem).stated
        points = compiled(problem).points
        schedules = points.counts(all_schedules(region).designs(region)).reshape(-1, math.prod(points.shape))
        expected = sorted(counts for counts in oracle.whole_designs(problem).tolist() if any(counts))
        assert sorted(schedules.tolist()) == expected
