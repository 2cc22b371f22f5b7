"""Seeded small allocations, against every allocation that there is."""

import itertools
import math

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxdesign as cd
from cvxdesign.allocation import listed as pricing
from cvxdesign.allocation import mixing, solving
from cvxdesign.allocation.listing import listed
from cvxdesign.design.statement import compiled

LIMITS = [
    lambda J: (2, [cd.Bounds(upper=1)]),
    lambda J: (2, []),
    lambda J: (3, [cd.MaxVisits(2), cd.Bounds(upper=2)]),
    lambda J: (None, [cd.Budget(4, 1.5, 0.5), cd.MinGap(1.2)]),
    lambda J: (4, [cd.MultipleOf(2), cd.Bounds(lower=np.eye(J)[0])]),
    lambda J: (3, [cd.LinearConstraint(np.eye(J)[0] - np.eye(J)[-1], 0, 1), cd.Bounds(upper=1)]),
    lambda J: (1, []),
]


def case(seed):
    """A problem, and the arguments of `allocate`."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    grouped, pooled = seed % 3 == 1, pick(None, None, None, cd.Bayesian, cd.Maximin)
    times = np.cumsum(rng.uniform(0.5, 1.5, 3 if grouped else 4))
    curve = pick(cd.Line(-1, 0.5), cd.Line(-1, 0.5) if grouped else cd.Exponential(-1, 1, 0.5))
    response = pick(None, None, None, None, None, cd.Binary(0.3), cd.Poisson())

    def arm():
        v = rng.uniform(0.2, 1.5)
        covariance = pick(
            None,
            cd.RandomIntercept(v),
            cd.ContinuousAR1(v, 0.6),
            cd.CompoundSymmetry(v, 0.5),
            cd.RandomSlope.from_sd(v, 0.2),
        )
        retention = pick(None, np.linspace(1, rng.uniform(0.4, 0.9), len(times)))
        noise = {"response": response} if response else {"error_variance": rng.uniform(0.2, 2)}
        return cd.Model(curve, times, covariance, retention=retention, **noise)

    shared = pick((), "intercept", ("intercept", "slope"))
    models = [cd.Groups({"a": arm(), "b": arm()}, [2, 3], shared) if grouped else arm() for _ in range(2)]
    model, last = pooled(models) if pooled else models[0], models[0].parameters[-1]
    criterion = pick("D", "D", "A", "E", "I", "G", cd.COptimal(last), cd.DOptimal([last]))
    items, limits = pick(*LIMITS)(len(times))
    options = {"choose_shares": grouped and pick(True, False), "max_schedules": pick(None, None, 1, 2, 3)}
    return cd.Problem(model, items, criterion, limits), int(rng.integers(3, 6 - grouped)), options


class Everything:
    """The columns of a problem, and the loss of any shares on them."""

    def __init__(self, problem, options):
        self.problem, self.options = problem, options
        designs = oracle.whole_designs(problem)
        self.schedules, self.members = designs[designs.any(axis=1)], getattr(problem.model, "models", None)
        self.members = self.members if isinstance(self.members, tuple) else [problem.model]
        self.columns = [
            np.concatenate([oracle.schedule_information(m, n) for n in self.schedules]) for m in self.members
        ]
        self.arms = list(self.members[0].models) if isinstance(self.members[0], cd.Groups) else [None]

    def each(self, shares):
        criterion = self.problem.criterion
        pairs = zip(self.members, self.columns, strict=True)
        return np.array(
            [
                oracle.matrix_loss(np.tensordot(shares, M, 1), oracle.targets(m, criterion), criterion)
                for m, M in pairs
            ]
        )

    def pooled(self, shares, references=None):
        each = self.each(shares)
        if references is not None:
            return (each / references[:, None]).max(axis=0)
        return (
            np.exp(np.log(each).mean(axis=0))
            if isinstance(self.problem.criterion, cd.DOptimal)
            else each.mean(axis=0)
        )

    def shares_of(self, allocation):
        found = np.zeros((len(self.schedules), len(self.arms)))
        for counts, arm, share in zip(
            allocation.schedules, allocation.groups or itertools.repeat(None), allocation.shares, strict=False
        ):
            found[self.schedules.tolist().index(counts.tolist()), self.arms.index(arm)] += share
        return found.reshape(1, -1)

    def losses(self, allocation, rivals):
        """Maximin's own optima follow from the allocation's efficiencies, which another test checks."""
        own, efficiencies = self.shares_of(allocation), allocation.certificate.efficiencies
        references = None if efficiencies is None else self.each(own)[:, 0] * efficiencies
        return self.pooled(own, references)[0], self.pooled(rivals, references)

    def whole(self, subjects):
        size = len(self.schedules) * len(self.arms)
        counts = np.array(
            [
                np.bincount(c, minlength=size)
                for c in itertools.combinations_with_replacement(range(size), subjects)
            ]
        )
        by_arm = counts.reshape(len(counts), -1, len(self.arms))
        keep = by_arm.any(axis=2).sum(axis=1) <= (self.options["max_schedules"] or math.inf)
        if len(self.arms) > 1 and not self.options["choose_shares"]:
            keep &= by_arm[:, :, 0].sum(axis=1) == round(0.4 * subjects)
        return counts[keep] / subjects


def verified(allocation, folder):
    allocation.save(folder / "a.json")
    return cd.load(folder / "a.json") == allocation


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.thorough] * (k >= 30)) for k in range(200)]
)
def test_whole_subjects_equal_enumeration(seed, tmp_path):
    problem, subjects, options = case(seed)
    everything = Everything(problem, options)
    rivals = everything.whole(subjects)
    if np.isinf(everything.each(rivals).max(axis=0)).all():
        with pytest.raises(cd.NotEstimableError):
            problem.allocate(subjects, **options)
        return
    found = problem.allocate(subjects, time_limit=None, **options)
    own, losses = everything.losses(found, rivals)
    assert found.status == "optimal"
    assert own == pytest.approx(losses.min(), rel=found.certificate.tolerance)
    assert np.abs(rivals - everything.shares_of(found)).max(axis=1).min() < 1e-12
    assert verified(found, tmp_path)


@pytest.fixture(params=["listed", "generated"])
def small_pools(request, monkeypatch):
    """Pools so small that the ceilings have to cover most schedules."""
    monkeypatch.setattr(solving, "_FEW_COLUMNS", 0)
    monkeypatch.setattr(solving, "_ALL_COLUMNS", 0)
    monkeypatch.setattr(solving, "_MOST_COLUMNS", 4)
    monkeypatch.setattr(pricing, "_STRETCHES", 1)
    monkeypatch.setattr(pricing, "_BEST", 1)
    monkeypatch.setattr(mixing, "_LARGE", 6)
    if request.param == "generated":
        monkeypatch.setattr(solving, "_CHEAP", 0)


def test_no_bound_overclaims(small_pools, tmp_path, request):
    @given(st.integers(0, 10**6), st.sampled_from([0, 0.02, None]), st.booleans())
    @settings(max_examples=200 if "thorough" in request.config.option.markexpr.split()[:1] else 12)
    def check(seed, time_limit, whole):
        problem, subjects, options = case(seed)
        try:
            found = problem.allocate(subjects if whole else None, time_limit=time_limit, **options)
        except cd.NotEstimableError:
            return
        everything = Everything(problem, options)
        # Five subjects have the model's shares of 2:3, so their allocations are shares too.
        own, losses = everything.losses(found, everything.whole(subjects if whole else 5))
        assert found.certificate.efficiency_bound <= losses.min() / own * (1 + 1e-9)
        assert found.status == "optimal" or time_limit is not None or whole or options["max_schedules"]
        assert verified(found, tmp_path)

    check()


@pytest.mark.parametrize("seed", range(40))
def test_the_list_has_every_allowed_schedule(seed):
    rng = np.random.default_rng(seed)
    limits = [
        cd.Bounds(rng.choice([0, 0, 0, 0.5, 2], 5), rng.choice([2, 3.5, 9], 5)),
        cd.Budget(rng.uniform(6, 12), rng.uniform(1, 2, 5), rng.choice([0, 1.5])),
        cd.LinearConstraint(rng.integers(-2, 3, (2, 5)), [-3, 1], [4, rng.choice([1, 9])]),
        cd.MaxVisits(3),
        cd.MinGap(2),
        cd.MinPerVisit(2),
        cd.MultipleOf(2),
    ]
    chosen = [each for k, each in enumerate(limits) if rng.random() < 0.35 or (k == 1 and seed % 2)]
    bank = cd.ItemBank([0, 1], stock=[2, None]) if seed % 4 == 0 else None
    problem = cd.Problem(cd.Model(cd.Line(0, 1), 5, response=bank), None if seed % 2 else 6, "D", chosen)
    region, points = compiled(problem).stated, compiled(problem).points
    found = points.counts(listed(region).designs(region)).reshape(-1, math.prod(points.shape))
    assert sorted(found.tolist()) == sorted(
        each for each in oracle.whole_designs(problem).tolist() if any(each)
    )
