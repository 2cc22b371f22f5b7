"""Designs with clusters or earlier data, against enumeration. Their saved proofs must verify."""

import json

import numpy as np
import pytest

import cvxdesign as cd
from tests.cluster_oracle import cluster_information, whole_designs

ITEMS = 6
CRITERIA = {
    "D": (cd.DOptimal(), lambda C, A: np.linalg.det(C) ** (1 / len(C))),
    "Ds": (cd.DOptimal(["plateau", "rate"]), lambda C, A: np.sqrt(np.linalg.det(C[1:, 1:]))),
    "A": (cd.AOptimal(), lambda C, A: np.trace(C)),
    "c": (cd.COptimal("rate"), lambda C, A: C[2, 2]),
    "E": (cd.EOptimal(), lambda C, A: np.linalg.eigvalsh(C)[-1]),
    "G": (cd.GOptimal(), lambda C, A: np.diag(A @ C @ A.T).max()),
}


class Case:
    """A seeded model with dropout, and its losses from full matrices."""

    def __init__(self, seed, clustered, informed, rate=None):
        random = np.random.default_rng(seed)
        times = np.cumsum(random.uniform(0.3, 1.5, 4))
        curve = cd.Exponential(0, 2, rate or random.uniform(0.3, 1))
        within = cd.AR1(random.uniform(0.1, 2), random.uniform(0, 0.9))
        between = cd.RandomSlope.from_sd(*random.uniform(0.1, 0.8, 2)) if clustered else None
        clusters = cd.Clusters([4, 8], between) if clustered else None
        self.model = cd.Model(curve, times, within, 1.0, [1, 1, 0.75, 0.5], clusters=clusters)
        self.A = curve.jacobian(times)
        self.covariances = [cd.Model(curve, times, each).covariance_matrix() for each in (within, between)]
        self.arguments = {}
        self.known = np.zeros((3, 3))
        if informed:
            self.arguments = {"known": [([2, 0, 0, 1], 30), {"rate": cd.Normal(0, 0.5)}], "subjects": 20}
            self.known = (30 * self.information([2, 0, 0, 1]) + np.diag([0, 0, 4])) / 20

    def information(self, counts):
        visits = [(1, 1, 0, 0), (1, 1, 1, 0), (1, 1, 1, 1), (1, 1, 1, 1)]
        return (
            sum(cluster_information(self.A, *self.covariances, 1.0, counts, visits * k) for k in (1, 2)) / 12
        )

    def loss(self, name, counts):
        M = self.known + self.information(counts)
        return CRITERIA[name][1](np.linalg.inv(M), self.A) if np.linalg.cond(M) < 1e10 else np.inf


def verified(result, tmp_path):
    result.save(tmp_path / "design.json")
    assert cd.load(tmp_path / "design.json").problem == result.problem
    return cd.verify(tmp_path / "design.json")


KINDS = pytest.mark.parametrize(("clustered", "informed"), [(True, False), (False, True), (True, True)])


@KINDS
@pytest.mark.parametrize(("seed", "name"), list(enumerate(CRITERIA)))
def test_whole_designs_agree_with_enumeration(seed, name, clustered, informed, tmp_path):
    case = Case(seed, clustered, informed)
    problem = cd.Problem(case.model, ITEMS, CRITERIA[name][0], **case.arguments)
    best = problem.solve_exact()
    least = min(case.loss(name, counts) for counts in whole_designs(ITEMS, 4))
    assert best.status == "optimal"
    assert case.loss(name, best.counts) == pytest.approx(least, rel=1e-6)
    assert verified(best, tmp_path) > 1 - 1e-5

    poor = problem.certify([1, 1, 1, 3])
    fractional = case.loss(name, problem.solve().counts)
    assert fractional <= least * (1 + 1e-7)
    assert 0 < verified(poor, tmp_path) <= fractional / case.loss(name, poor.counts) * (1 + 1e-7)


@KINDS
@pytest.mark.parametrize("name", ["D", "c"])
@pytest.mark.parametrize("method", ["lmi", "socp"])
def test_the_conic_programs_find_the_optimum_unaided(method, name, clustered, informed):
    case = Case(7, clustered, informed)
    problem = cd.Problem(case.model, ITEMS, CRITERIA[name][0], **case.arguments)
    conic = case.loss(name, problem.solve(method, polish=False).counts)
    assert conic == pytest.approx(case.loss(name, problem.solve("newton").counts), rel=1e-5)


@KINDS
@pytest.mark.parametrize("kind", [cd.Bayesian, cd.Maximin])
def test_several_models_agree_with_enumeration(kind, clustered, informed, tmp_path):
    cases = [Case(3, clustered, informed, rate) for rate in (0.3, 1.2)]
    best = cd.Problem(kind([case.model for case in cases]), ITEMS, **cases[0].arguments).solve_exact()
    optima = [
        case.loss("D", cd.Problem(case.model, ITEMS, **case.arguments).solve().counts) for case in cases
    ]

    def pooled(counts):
        ratios = np.array([case.loss("D", counts) for case in cases]) / optima
        return ratios.max() if kind is cd.Maximin else ratios.prod()

    assert pooled(best.counts) == pytest.approx(min(map(pooled, whole_designs(ITEMS, 4))), rel=1e-6)
    assert verified(best, tmp_path) > 1 - 1e-5


def test_a_sweep_may_mix_problems_with_and_without_a_constant_term():
    cases = [Case(5, clustered, informed) for clustered in (False, True) for informed in (False, True)] * 2
    problems = [cd.Problem(case.model, ITEMS, **case.arguments) for case in cases]
    for problem, result in zip(problems, cd.solve_many(problems), strict=True):
        assert result.value == pytest.approx(problem.solve().value, abs=1e-8)


def test_a_list_may_mix_models_with_and_without_clusters(tmp_path):
    cases = [Case(5, clustered, False) for clustered in (False, True)]
    best = cd.Problem(cd.Bayesian([case.model for case in cases]), ITEMS, "A").solve_exact()
    least = min(np.mean([case.loss("A", counts) for case in cases]) for counts in whole_designs(ITEMS, 4))
    assert best.value == pytest.approx(least)
    assert verified(best, tmp_path) > 1 - 1e-8


@pytest.mark.parametrize(
    "model",
    [
        cd.Model(cd.Line(), 30, cd.AR1(1, 0.8), clusters=cd.Clusters(10, cd.RandomIntercept(0.2))),
        cd.Model(cd.Line(), 6, cd.TotalCovariance(1e6, 0.5), clusters=cd.Clusters(1000, icc=0.1)),
        cd.Model(cd.Line(), 6, cd.RandomIntercept(1e-8), 1e-8, clusters=cd.Clusters(5, icc=1e-6)),
        cd.Model(cd.Polynomial(2), range(2020, 2026), clusters=cd.Clusters(5, cd.RandomIntercept(1))),
        cd.Model(cd.Unstructured(), 3, cd.CompoundSymmetry(1, 0.5), clusters=cd.Clusters(5, icc=0.1)),
        cd.Model(
            cd.Line(0, 0.5), 4, response=cd.ItemBank([-1, 1]), clusters=cd.Clusters(9, cd.RandomIntercept(1))
        ),
        cd.Model(
            cd.Line(0, 0.2), 4, cd.AR1(0.3, 0.5), response=cd.Poisson(), clusters=cd.Clusters(9, icc=0.05)
        ),
    ],
)
def test_unusual_models_are_proven_and_verified(model, tmp_path):
    best = cd.Problem(model, 3).solve_exact()
    assert best.status == "optimal"
    assert verified(best, tmp_path) > 1 - 1e-6


def scaled(rows, factor):
    return (np.array(rows) * factor).tolist()


@pytest.mark.parametrize(
    "edit",
    [
        lambda data: data["problem"].update(subjects=40),
        lambda data: data["problem"]["model"]["clusters"].update(size=[4, 9]),
        lambda data: data["problem"]["known"].update(rows=scaled(data["problem"]["known"]["rows"], 1.01)),
        lambda data: [
            model.update(known=scaled(model["known"], 0.99)) for model in data["matrices"]["models"]
        ],
        lambda data: data["matrices"]["models"][0].pop("known"),
        lambda data: [each.update(known=scaled(each["known"], 0.9)) for each in data["proof"]["design"]],
        lambda data: data["proof"]["design"][0].pop("known"),
        lambda data: data.update(counts=[1, 1, 1, 3]),
    ],
)
def test_an_edited_file_is_refused(edit, tmp_path):
    case = Case(1, clustered=True, informed=True)
    path = tmp_path / "design.json"
    cd.Problem(case.model, ITEMS, **case.arguments).solve_exact().save(path)
    data = json.loads(path.read_text("utf-8"))
    assert data["format_version"] == 3
    edit(data)
    path.write_text(json.dumps(data), "utf-8")
    with pytest.raises(cd.VerificationError):
        cd.verify(path)


@pytest.mark.parametrize(
    ("clustered", "informed", "words"), [(True, False, "clusters"), (False, True, "known")]
)
def test_allocations_are_refused(clustered, informed, words):
    case = Case(1, clustered, informed)
    with pytest.raises(cd.InputError, match=words):
        cd.Problem(case.model, ITEMS, **case.arguments).allocate(24)
