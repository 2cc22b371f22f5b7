"""What a step asks for covers what it allocates, and what does not fit is refused first."""

import contextlib
import tracemalloc

import numpy as np
import pytest

import cvxdesign as cd
from cvxdesign.arrays import footprint, loss
from cvxdesign.design.statement import compiled
from cvxdesign.model import memory
from cvxdesign.saved import document
from cvxdesign.solvers import derivatives, newton, objectives

CHAIN = cd.AR1(0.5, 0.6)
LEVEL = cd.RandomIntercept(0.5)


def model(count, covariance, patterns=1, curve=None, rate=6):
    """A model at `count` times, whose subjects drop out in so many patterns."""
    retention = 1 - (np.arange(count) * patterns // count) / (2 * patterns)
    return cd.Model(curve or cd.Exponential(0, 1, rate / count), count, covariance, retention=retention)


def several(kind, models, *arguments):
    return kind([model(*arguments, rate=rate) for rate in np.linspace(6, 12, models)])


@contextlib.contextmanager
def traced():
    """A list that gets the peak of allocated bytes when the block ends."""
    peak = []
    tracemalloc.start()
    try:
        yield peak
        peak.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()


SHAPES = {
    "chain": lambda: (model(300, CHAIN), "D"),
    "full rank": lambda: (model(200, CHAIN + LEVEL, 4), "A"),
    "shared factor": lambda: (model(150, CHAIN, 150), "D"),
    "low rank": lambda: (model(200, LEVEL, 200), "D"),
    "thin Hessian": lambda: (model(5000, LEVEL, 3), "D"),
    "G": lambda: (model(300, LEVEL), "G"),
    "G with dropout": lambda: (model(50, CHAIN, 50), "G"),
    "G with many targets": lambda: (several(cd.Bayesian, 8, 10, CHAIN), cd.GOptimal(np.linspace(0, 9, 300))),
    "E with many parameters": lambda: (model(50, CHAIN, 1, cd.Unstructured()), "E"),
    "A with many parameters": lambda: (model(80, LEVEL, 2, cd.Unstructured()), "A"),
    "Bayesian": lambda: (several(cd.Bayesian, 30, 60, CHAIN), "A"),
    "maximin": lambda: (several(cd.Maximin, 30, 200, LEVEL), "E"),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_solve_asks_for_what_it_takes(monkeypatch, name):
    asked = []
    monkeypatch.setattr(memory, "require", lambda numbers, *_: asked.append(8 * numbers))
    monkeypatch.setattr(newton, "_MAX_STEPS", 2)  # so every further attempt is made too
    for module in (derivatives, objectives):
        monkeypatch.setattr(
            module, "HESSIAN_BATCH", 2**14
        )  # as small beside these problems as beside large ones
    stated, criterion = SHAPES[name]()
    with traced() as peak:
        cd.Problem(stated, 1000, criterion).solve("epigraph")
    assert peak[0] < max(asked) < 2.5 * peak[0]


@pytest.mark.parametrize(
    ("step", "problem"),
    [
        ("Solving", lambda: cd.Problem(model(300, LEVEL, 1, cd.Unstructured()), 1000, "E")),
        ("Solving", lambda: cd.Problem(model(300, CHAIN, 300), 1000, "G")),
        ("matrices", lambda: cd.Problem(model(3000, LEVEL, 3000), 1000)),
        ("targets", lambda: cd.Problem(several(cd.Bayesian, 500, 7, None), 9, cd.GOptimal(np.arange(5000)))),
    ],
)
def test_what_does_not_fit_is_refused_first(monkeypatch, step, problem):
    monkeypatch.setattr(memory, "available", lambda: 2e8)
    stated = problem()
    with traced() as peak, pytest.raises(cd.InputError, match=f"{step} would need about .* the 0.2 GB"):
        stated.solve()
    assert peak[0] < 5e7


def test_losses_in_batches_are_the_same(monkeypatch):
    program = compiled(cd.Problem(model(6, CHAIN, 3), 10)).arrays
    designs = np.random.default_rng(0).uniform(1, 2, (7, 6))
    whole = loss.loss(program, designs)
    monkeypatch.setattr(footprint, "BATCH", 3 * footprint.information(program))  # three designs at a time
    assert all(map(np.allclose, whole, loss.loss(program, designs)))


@pytest.mark.parametrize("criterion", "DAEG")
def test_bounds_in_batches_are_the_same(monkeypatch, criterion):
    problem = cd.Problem(several(cd.Bayesian, 5, 6, CHAIN), 12, criterion)
    whole = problem.certify(np.full(6, 2)).certificate.efficiency_bound
    monkeypatch.setattr(footprint, "BATCH", 20)
    again = cd.Problem(problem.model, 12, criterion).certify(np.full(6, 2))
    assert again.certificate.efficiency_bound == pytest.approx(whole, rel=1e-12)


def test_matrices_past_the_file_limit_are_not_built(tmp_path):
    result = cd.Problem(model(400, CHAIN, 400, cd.Line()), 400).certify(np.ones(400))
    with traced() as peak, pytest.raises(cd.InputError, match="matrices are past the limit of 256 MiB"):
        result.save(tmp_path / "result.json")
    assert peak[0] < 2e7
    assert not list(tmp_path.iterdir())


def test_a_file_that_just_fits_is_saved_and_one_past_the_memory_is_refused(monkeypatch, tmp_path):
    result = cd.Problem(model(32, CHAIN, 32), 100).solve()
    path = tmp_path / "result.json"
    result.save(path)
    monkeypatch.setattr(document, "MAX_BYTES", path.stat().st_size)
    with traced() as peak:
        result.save(path)
    assert cd.load(path).status == "optimal"
    monkeypatch.setattr(memory, "available", lambda: peak[0])
    with pytest.raises(cd.InputError, match="saved result would need"):
        result.save(path)


def test_in_a_sweep_a_refusal_is_one_problem_s_error(monkeypatch):
    rows = cd.LinearConstraint(np.random.default_rng(0).uniform(size=(2000, 6)), upper=100)
    small = cd.Problem(model(6, CHAIN), 12)
    monkeypatch.setattr(memory, "available", lambda: 5e7)
    first, refused, last = cd.solve_many([small, cd.Problem(small.model, 12, "D", rows), small])
    assert isinstance(refused, cd.InputError) and "would need about" in str(refused)
    assert first.status == last.status == "optimal"


def test_a_list_of_moves_that_does_not_fit_is_refused(monkeypatch):
    problem = cd.Problem(model(600, LEVEL, 1, cd.Line()), 1200)
    monkeypatch.setattr(memory, "available", lambda: 5e7)
    with pytest.raises(cd.InputError, match="Exchanging items would need"):
        problem.round(np.full(600, 2))
