"""Patterns of dropout that share one factor, against the defining formulas and against blocks with copies."""

import pickle
import tracemalloc
from fractions import Fraction

import cases
import numpy as np
import oracle
import pytest

import cvxdesign as cd
from cvxdesign.arrays.loss import information, loss
from cvxdesign.certificate.bound import Witness, heights_at, majorant
from cvxdesign.design.statement import compiled
from cvxdesign.model import arms, dropout
from cvxdesign.solvers import derivatives
from cvxdesign.solvers.objectives import Smooth
from cvxdesign.support import linalg

KINDS = ("dropout", "groups", "bayesian", "maximin")


@pytest.fixture
def shared(monkeypatch):
    """Every problem shares its factors, however small it is."""
    monkeypatch.setattr(arms, "_SHARED_RANK", 0)
    monkeypatch.setattr(arms, "_SHARED_COPIES", 0)
    monkeypatch.setattr(dropout, "_GROUP_WIDTH", 2)
    monkeypatch.setattr(derivatives, "FEW_BLOCKS", 0)


def leaving(count, covariance, curve=None):
    """A model in which some subjects leave after each of the `count` times."""
    curve = curve or cd.Exponential(0, 1, 6 / count)
    return cd.Model(curve, count, covariance, retention=np.linspace(1, 0.4, count))


@pytest.mark.parametrize("large_trace", [0, np.inf], ids=["refined", "plain"])
@pytest.mark.parametrize("seed", range(30))
def test_information_is_that_of_the_full_matrix(shared, monkeypatch, seed, large_trace):
    monkeypatch.setattr(dropout, "_LARGE_TRACE", large_trace)
    rng = np.random.default_rng(seed)
    model = cases.model(rng, 7, KINDS[seed % 2])
    counts = rng.integers(0, 4, 7)
    wanted = oracle.full_information(model, counts)
    assert np.abs(model.information(counts) - wanted).max() < 1e-11 * np.abs(wanted).max()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", cases.CRITERIA)
def test_optima_are_true_and_their_files_verify(shared, tmp_path, name, kind):
    seed = 10 * cases.CRITERIA.index(name) + KINDS.index(kind)
    problem = cases.problem(seed, name, kind, cases.mixture(seed, cases.CONVEX[::3] * 2)[:1], count=5)
    assert compiled(problem).arrays.blocks.owner is not None
    result = problem.solve("epigraph" if seed % 2 else "lmi")
    own_optima = None
    if (name, kind) == ("G", "maximin"):  # the general optimiser can stop short of a model's own G-optimum
        rest = problem.items, problem.criterion, problem.constraints
        own_optima = [cd.Problem(member, *rest).solve().counts for member in problem.model.models]
    true_loss = oracle.loss_function(problem, own_optima)
    assert result.status == "optimal"
    assert true_loss(result.counts[None])[0] <= oracle.optimum(problem, true_loss)[1] * (1 + 2e-6)
    result.save(tmp_path / "result.json")
    with pytest.MonkeyPatch.context() as plain:  # a file does not tell how its blocks were stored
        plain.setattr(arms, "_SHARED_RANK", 99)
        assert cd.load(tmp_path / "result.json").status == "optimal"


@pytest.mark.parametrize("seed", range(24))
def test_whole_optima_equal_enumeration(shared, tmp_path, seed):
    name = cases.CRITERIA[seed % 7]
    limits = cases.mixture(seed)[:1]
    problem = cases.problem(seed, name, KINDS[seed % 3], limits, count=4, items=10)
    result = problem.solve_exact()
    true_loss = oracle.loss_function(problem)
    assert result.status == "optimal"
    best = true_loss(oracle.whole_designs(problem)).min()
    assert true_loss(result.counts[None] * 1.0)[0] <= best * (1 + 1e-6)
    result.save(tmp_path / "result.json")
    assert cd.load(tmp_path / "result.json").status == "optimal"


def check_derivatives(problem, seed):
    """The gradient and the Hessian at the second of two random designs equal central differences."""
    program = compiled(problem).arrays
    step = 1e-5
    counts = np.random.default_rng(seed).uniform(0.5, 3, (2, program.points))
    with linalg.quiet():
        objective = Smooth(program)

        def at(designs):
            objective.evaluate(designs, designs[:, 0])
            return objective.value, objective.gradient

        _, gradients = at(counts)
        gradient = gradients[1]
        curvature = objective.hessian()
        hessian = curvature.coupling()[1] + np.diag(curvature.own[1])
        up, down = (at(counts[1] + sign * step * np.eye(program.points)) for sign in (1, -1))
    slope, bend = ((a - b) / (2 * step) for a, b in zip(up, down, strict=True))
    if not program.measure.logarithmic:  # the Hessian is that of the loss, over its value
        bend += np.outer(gradient, gradient)
    assert np.abs(gradient - slope).max() < 1e-6 * np.abs(slope).max()
    assert np.abs(hessian - bend).max() < 1e-6 * np.abs(bend).max()


@pytest.mark.parametrize("seed", range(30))
def test_derivatives_match_differences(shared, seed):
    check_derivatives(
        cases.problem(seed, ("D", "Ds", "A", "c", "I")[seed % 5], KINDS[seed % 3], count=9), seed
    )


@pytest.mark.parametrize("columns", [0, 1000])
@pytest.mark.parametrize("seed", range(12))
def test_hessians_that_are_added_up_in_parts(monkeypatch, seed, columns):
    monkeypatch.setattr(derivatives, "HESSIAN_BATCH", 100)
    monkeypatch.setattr(derivatives, "POINTS_PER_PARAMETER", 0)
    monkeypatch.setattr(derivatives, "_FEW_COLUMNS", columns)
    rng = np.random.default_rng(seed)
    several = cd.Bayesian([cd.Model(cd.Emax(0, 2, half), 9, cases.covariance(rng, 9)) for half in (1, 2, 3)])
    model = several if seed % 4 == 3 else cases.model(rng, 9, KINDS[seed % 4])
    check_derivatives(cd.Problem(model, 20, "DA"[seed // 4 % 2]), seed)


def test_derivatives_at_a_size_that_shares_by_itself():
    problem = cd.Problem(leaving(32, cd.AR1(0.5, 0.6) + cd.CompoundSymmetry(0.2, 0.5)), 100)
    assert compiled(problem).arrays.blocks.factor.shape[2] == 1
    check_derivatives(problem, 0)


@pytest.mark.parametrize("seed", range(9))
def test_any_witness_and_any_points_give_what_copies_give(shared, seed):
    rng = np.random.default_rng(seed)
    program = compiled(cases.problem(seed, "A", KINDS[seed % 3], count=6)).arrays
    copies = program._replace(blocks=program.blocks.unshared())
    _, scenarios, blocks, _, rank = program.blocks.shape
    size, width = program.targets.shape[-2:]
    shapes = (2, scenarios, size, width), (2, scenarios, blocks, rank, width), (2, scenarios)
    given = Witness(*(rng.normal(size=shape) for shape in shapes))
    counts = rng.uniform(1, 3, (2, 6))
    with linalg.quiet():
        assert np.allclose(*(heights_at(p, majorant(p, given), counts) for p in (program, copies)), 1e-12, 0)
        for points in np.array([[0, 1, 2, 4, 5], [1, 2, 3, 4, 5], [5, 0, 3, 1, 2]]):
            with_sharing = loss(program.at_points(points), counts[:, points]).pooled
            with_copies = loss(copies.at_points(points), counts[:, points]).pooled
            assert np.allclose(with_sharing, with_copies, rtol=0, atol=1e-9)


def exact_log_det(blocks, counts):
    """log det M for two parameters, by elimination in fractions on the numbers in the blocks."""
    exact = np.vectorize(Fraction, otypes=[object])
    M = 0
    for block, weight in enumerate(blocks.weight[0, 0]):
        precision = blocks.precision[0, 0, block]
        seen = precision * counts > 0
        A = exact(blocks.regressors[0, 0, block][seen])
        L = exact(blocks.factor_of(0, 0, block)[seen])
        d = exact(precision[seen]) * exact(counts[seen])
        K = np.block([[L @ L.T + np.diag(1 / d), A], [A.T, np.zeros((2, 2), dtype=int)]])
        for _ in d:
            K = K[1:, 1:] - np.outer(K[1:, 0], K[0, 1:]) / K[0, 0]
        M = M - Fraction(weight) * K
    return np.log(float(M[0, 0] * M[1, 1] - M[0, 1] ** 2))


@pytest.mark.parametrize("variance", [1e-3, 1, 3e3, 1e5, 1e8, 1e11, 1e13])
@pytest.mark.parametrize("rho", [0.3, 0.99, 1 - 1e-8, 1])
def test_the_margin_covers_rounding(shared, variance, rho):
    program = compiled(cd.Problem(leaving(7, cd.AR1(variance, rho), cd.Line()), 10)).arrays
    for counts in np.array([[1, 2, 3, 1, 2, 3, 1], [9, 0, 1e-6, 0, 1e-3, 0, 5]]):
        with linalg.quiet():
            computed = loss(program, counts[None])
        exact = -exact_log_det(program.blocks, counts) / 2
        assert abs(computed.pooled[0] - exact) < computed.margin[0] / 2


def test_an_arm_without_points_adds_nothing(shared):
    early = cd.Model(cd.Line(), 5, cd.AR1(1, 0.5), retention=[1, 0.5, 0, 0, 0])
    groups = cd.Groups({"a": early, "b": leaving(5, cd.AR1(1, 0.5), cd.Line())}, shared=early.parameters)
    program = compiled(cd.Problem(groups, 9)).arrays
    with linalg.quiet():
        few = program.at_points(np.arange(2, 5))
        counts = np.ones((1, 3))
        assert np.allclose(information(few, counts).inverse, information(program, np.tri(5).T[[2]]).inverse)
        objective = Smooth(few)
        objective.evaluate(counts, counts[:, 0])
        assert np.isfinite(objective.hessian().dense).all()


def test_sweeps_stack_models_whose_patterns_differ():
    models = [leaving(32, cd.AR1(0.5, rho)) for rho in (0.3, 0.6)]
    models += [cd.Model(models[0].curve, 32, cd.AR1(1, 0.5), retention=np.linspace(1, 0.1, 32))]
    problems = [cd.Problem(model, 50) for model in models]
    for problem, result in zip(problems, cd.solve_many(problems), strict=True):
        assert result.status == "optimal"
        assert result.value == pytest.approx(pickle.loads(pickle.dumps(problem)).solve().value, abs=1e-9)


@pytest.mark.parametrize("covariance", [cd.AR1(0.5, 0.6), cd.RandomSlope([[0.5, 0], [0, 1e-4]])])
def test_memory_grows_with_the_square_of_the_times(covariance):
    count = 120
    arm = leaving(count, covariance)
    model = cd.Bayesian([cd.Groups({"a": arm, "b": arm}, shared=arm.parameters)] * 2)
    tracemalloc.start()
    try:
        problem = cd.Problem(model, 1000)
        result = problem.solve()
        str(result), result.standard_errors(50), model.models[0].information(result.counts)
        assert problem.certify(result).status == "optimal"
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 4 * count**3 / 2  # half of one matrix for each block
