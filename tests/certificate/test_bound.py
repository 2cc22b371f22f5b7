"""No bound may exceed the true efficiency."""

from decimal import Context, Decimal
from fractions import Fraction

import cases
import numpy as np
import oracle
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import cvxdesign as cd
from cvxdesign.certificate import bound
from cvxdesign.checker import dyadic
from cvxdesign.design.statement import compiled
from cvxdesign.support import linalg

SEEDS = st.integers(0, 10**6)
NAMES = st.sampled_from(cases.CRITERIA)
KINDS = st.sampled_from(cases.KINDS)


def true_loss(problem):
    """The defining formula. For maximin, each model's optimum is found on its own."""
    if not isinstance(problem.model, cd.Maximin):
        return oracle.loss_function(problem)
    alone = [
        cd.Problem(model, problem.items, problem.criterion, problem.constraints)
        for model in problem.model.models
    ]
    return oracle.loss_function(problem, [result.counts for result in cd.solve_many(alone)])


@settings(max_examples=250)
@given(SEEDS, NAMES, KINDS, st.sampled_from([0, 1e-9, 1e-5, 1e-2, 0.5, 1]), st.booleans())
def test_the_bound_is_below_the_true_efficiency(seed, name, kind, distance, sparse):
    problem = cases.problem(seed, name, kind, count=5, items=30)
    rng = np.random.default_rng(seed)
    best = problem.solve("epigraph").counts
    loss = true_loss(problem)
    poor = rng.dirichlet(np.full(5, 0.7)) * (rng.permutation(5) > 0 if sparse else 1)
    counts = (1 - distance) * best + distance * 30 * poor / poor.sum()
    losses = loss(np.array([best, counts]))
    assume(np.isfinite(losses).all())
    # Any rival's loss over this design's is at least the true efficiency.
    proven = problem.certify(counts).certificate.efficiency_bound
    assert 0 <= proven <= min(1, losses[0] / losses[1]) * (1 + 1e-9)
    if distance == 0:  # a bound that said nothing would be true as well
        assert proven > 1 - 1e-5


@given(SEEDS, NAMES, KINDS)
def test_the_bound_holds_under_constraints(seed, name, kind):
    problem = cases.problem(seed, name, kind, cases.mixture(seed, cases.CONVEX))
    designs = oracle.whole_designs(problem)
    assume(len(designs))
    # The oracle, and not a refusal by the package, says whether any design can estimate the targets.
    any_references = np.ones((3, designs.shape[1]))
    assume(np.isfinite(oracle.loss_function(problem, any_references)(designs)).any())
    best = problem.solve("epigraph").counts
    counts = 0.6 * designs[seed % len(designs)] + 0.4 * best
    losses = true_loss(problem)(np.vstack([counts, best, designs]))
    assert problem.certify(counts).certificate.efficiency_bound <= losses.min() / losses[0] * (1 + 1e-9)


@given(SEEDS, NAMES, st.sampled_from(cases.KINDS[:-1]), st.sampled_from([1e-6, 1e-2, 1, 100]))
def test_any_witness_gives_a_true_bound(seed, name, kind, noise):
    problem = cases.problem(seed, name, kind, ["budget"], count=5, items=30)
    rng = np.random.default_rng(seed)
    program = compiled(problem).program
    region = compiled(problem).region
    best = compiled(problem).optimum

    def shaken(array):
        return array + noise * np.abs(array).max(initial=0) * rng.normal(size=array.shape)

    tight = best.bound.witness
    witness = bound.Witness(shaken(tight.directions), shaken(tight.effects), tight.shares)
    with linalg.quiet():
        line = bound.majorant(program, witness)
        anchor = np.abs(shaken(best.counts))
        multipliers = shaken(best.bound.multipliers)
        proven = bound.fractional_bound(program, region, witness, line, anchor, multipliers)
    assert -np.inf < proven.floor[0] <= best.loss.pooled[0]


@given(st.fractions(Fraction(1, 10**30), 10**30), st.integers(1, 12))
def test_rational_bounds_lie_on_their_side(x, degree):
    context = Context(prec=80)
    tiny = Fraction(1, 10**25)
    log = Fraction(context.ln(context.divide(Decimal(x.numerator), Decimal(x.denominator))))
    assert log - tiny < dyadic.log_below(x) <= log <= dyadic.log_above(x) < log + tiny
    assert x * (1 - tiny) < dyadic.root_below(x, degree) ** degree <= x
    assert x * (1 - tiny) < dyadic.below(x) <= x <= dyadic.above(x) < x * (1 + tiny)


def test_determinant_bounds_enclose_the_exact_value():
    size = 6
    hilbert = dyadic.Matrix([[27720 // (i + j + 1) for j in range(size)] for i in range(size)], 0, size)
    exact = Fraction(27720**size, 186313420339200000)
    low, high = (dyadic.determinant_bound(hilbert, side) for side in (-1, 1))
    assert low <= exact <= high
    assert float(low / high) == pytest.approx(1, abs=1e-15)
    assert dyadic.determinant_bound(dyadic.Matrix([[1, 2, 0], [2, 1, 0], [0, 0, -1]], 0, 3), -1) == 0
