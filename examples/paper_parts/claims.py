"""The paper's claims, each beside the value that the package computes for it.

The paper's numbers and formulas appear here only to be compared with. Every verdict is computed.
"""

import collections
import itertools
import textwrap
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import brentq

import cvxdesign as cd

from . import cases
from .cases import ITEMS, efficiencies, optima, weights
from .figures import VARIANCES

AGREES, ROUNDED, MOSTLY, DIFFERS = "agrees", "only after rounding", "has exceptions", "differs"
#: Weights and efficiencies this close count as equal.
CLOSE = 1e-6
#: The value of a that stands for a limit, and how close to the limit the result must then be.
LARGE, NEAR_LIMIT = 1e6, 1e-5


class Claim(NamedTuple):
    where: str
    paper: str
    ours: str
    verdict: str


def _verdict(holds):
    return AGREES if holds else DIFFERS


def _equal(where, paper, ours, theirs, scope):
    """A claim that two lists of numbers are the same."""
    distance = np.abs(np.subtract(ours, theirs)).max()
    size = "below 1e-9" if distance < 1e-9 else f"{distance:.0e}"
    return Claim(where, paper, f"largest difference {size}, {scope}", _verdict(distance < CLOSE))


def _limit(where, paper, ours, theirs, scope=""):
    """A claim about a → ∞."""
    shown = ", ".join(f"{value:.4f}" for value in np.atleast_1d(ours))
    holds = np.abs(np.subtract(ours, theirs)).max() < NEAR_LIMIT
    return Claim(where, paper, f"{shown} at a = {LARGE:,.0f}{scope}", _verdict(holds))


def _trend(where, paper, margins, cases_are):
    """A claim that none of `margins` is negative."""
    kept = np.count_nonzero(margins > -CLOSE)
    ours = f"true in {kept:,} of {margins.size:,} {cases_are}"
    if kept == margins.size:
        return Claim(where, paper, ours, AGREES)
    verdict = MOSTLY if kept > margins.size / 2 else DIFFERS
    return Claim(where, paper, f"{ours}; reversed by up to {-margins.min():.3f}", verdict)


def _root(cubic):
    """The root of a polynomial in (0, 1/2]."""
    (root,) = [
        root.real for root in cubic.trim(1e-9).roots() if abs(root.imag) < 1e-9 and 0 < root.real <= 0.5
    ]
    return root


def information_matrix(points):
    """Lemmas 1 and 2, on random whole-number designs, many with empty times."""
    model = cd.Model(cd.Exponential(0, 1, 1), 7, cd.AR1(0.5, 0.6))
    jacobian, covariance = model.curve.jacobian(model.times), model.covariance_matrix()
    designs = np.random.default_rng(0).multinomial(12, np.ones(7) / 7, size=points)
    direct = []
    for counts in designs:
        items = np.repeat(np.eye(7), counts, axis=0)  # the paper's F
        scores = np.eye(counts.sum()) + items @ covariance @ items.T  # the paper's V
        direct.append(jacobian.T @ items.T @ np.linalg.solve(scores, items @ jacobian))
    ours = [model.information(counts) for counts in designs]
    paper = "The J×J formula gives the information of all I scores, also with empty times"
    yield _equal("Lemma 1", paper, ours, direct, f"over {points} designs")

    def value(counts):
        return np.linalg.slogdet(model.information(counts))[1]

    pairs = itertools.pairwise(counts for counts in designs if np.count_nonzero(counts) >= 3)
    margins = np.array([value((one + two) / 2) - (value(one) + value(two)) / 2 for one, two in pairs])
    yield _trend("Lemma 2", "log det M is concave in the design", margins, "pairs of designs")


def as_many_times_as_parameters(points):
    """Section 4.1."""
    grid = list(itertools.product((3, 4, 7), (0.1, 2), (0, 0.5, 0.95)))

    def unstructured(covariance, times, variance, rho, items=ITEMS):
        return cd.Problem(cd.Model(cd.Unstructured(), times, covariance(variance, rho)), items)

    plans = [unstructured(cd.CompoundSymmetry, *cell, items=17).solve_exact() for cell in grid]
    balanced = sum(plan.status == "optimal" and np.ptp(plan.counts) <= 1 for plan in plans)
    yield Claim(
        "Lemma 3",
        "J = p, compound symmetry: the best whole numbers differ by at most 1",
        f"true in {balanced} of {len(plans)} proven optima",
        _verdict(balanced == len(plans)),
    )
    scope = f"over {len(grid)} settings"
    best = optima([unstructured(cd.CompoundSymmetry, *cell) for cell in grid])
    spreads = [np.ptp(result.weights) for result in best]
    yield _equal("Lemma 4", "J = p, compound symmetry: the optimal weights are 1/J", spreads, 0, scope)
    best = optima([unstructured(cd.AR1, *cell) for cell in grid])
    skews = np.concatenate([result.weights - result.weights[::-1] for result in best])
    yield _equal("Lemma 5", "J = p, AR(1): the optimum is symmetric in time", skews, 0, scope)
    curves = [cd.Unstructured(), cd.Polynomial(2), cd.Exponential(0, 1, 1), cd.Exponential(0, 10, 0.5)]
    found = weights(optima([cd.Problem(cd.Model(curve, 3, cd.AR1(1, 0.6)), ITEMS) for curve in curves]))
    paper = "J = p: the optimum does not depend on the curve"
    yield _equal("Section 4.1", paper, found, found[0], f"over {len(curves)} curves")

    ratios, correlations = cases.SATURATED_RATIOS, np.linspace(0, 1, points)
    cells = list(itertools.product(ratios, correlations))
    best = optima([cases.saturated(*cell) for cell in cells])
    first, w = weights(best)[:, 0], Polynomial([0, 1])
    roots = [
        _root(
            (a**2 * w * (1 - w) + a + 1) * (1 - 3 * w)
            - (a * rho) ** 2 * w * ((1 - 2 * w) ** 2 - (rho * w) ** 2)
        )
        for a, rho in cells
    ]
    paper = "J = p = 3, AR(1): w₁ is the root of a cubic"
    yield _equal("Section 4.1", paper, first, roots, f"over {len(cells)} settings")
    first = first.reshape(len(ratios), points)
    scope = f"at a = {', '.join(map(str, ratios))}"
    yield _equal("Section 4.1", "w₁ = 1/3 at ρ = 0 and at ρ = 1", first[:, [0, -1]], 1 / 3, scope)
    turns = np.count_nonzero(np.diff(np.sign(np.diff(first))), axis=1)
    dips = ", ".join(f"{row.min():.4f} at ρ = {correlations[row.argmin()]:.2f}" for row in first)
    holds = (turns == 1).all() and (first.min(axis=1) < first[:, 0]).all()
    yield Claim("Figure 2", "w₁ falls with ρ, then rises again", f"lowest {dips}", _verdict(holds))
    lowest = efficiencies(best, [1, 1, 1]).reshape(first.shape).min(axis=1)
    yield Claim(
        "Section 4.1",
        "J = 3: the uniform design's efficiency is more than 99.5% at a = 50, 100, 200",
        "lowest over ρ: " + ", ".join(f"{value:.2%}" for value in lowest),
        _verdict(lowest.min() > 0.995),
    )


def _threshold(problem_at, shares, empty):
    """The a at which the time `empty`, left out by `shares`, starts to break the equivalence theorem."""

    def excess(a):
        certificate = problem_at(a).certify(ITEMS * np.array(shares)).certificate
        return certificate.sensitivity[empty] - certificate.limit[empty]

    return brentq(excess, 0.01, 100, xtol=1e-9)


def ratio_model(points):
    """Section 4.2, the line through the origin at J = 2."""
    where, rho = "Section 4.2", np.array(cases.RATIO_CORRELATIONS)
    scope = f" for ρ = {', '.join(map(str, rho))}"
    grid = np.geomspace(0.1, 1000, points)
    second = weights(optima([cases.ratio(a, 0) for a in grid]))[:, 1]
    yield _equal(where, "Ratio model, ρ = 0: all items go to t = 1", second, 1, f"over {points} values of a")
    found = [_threshold(lambda a, r=r: cases.ratio(a, r), [0, 1], 0) for r in rho]
    yield Claim(
        where,
        "Ratio model: t = 0 gets items once a > 1/ρ",
        f"from a = {', '.join(f'{a:.4f}' for a in found)}{scope}",
        _verdict(np.allclose(found, 1 / rho, rtol=0, atol=CLOSE)),
    )
    cells = [(a, r) for a in grid for r in rho if a > 1 / r]
    second = weights(optima([cases.ratio(*cell) for cell in cells]))[:, 1]
    formula = [(a + 1) / (a + a * r) for a, r in cells]
    paper = "Ratio model: then w = (a + 1)/(a + aρ)"
    yield _equal(where, paper, second, formula, f"over {len(cells)} settings")
    best = optima([cases.ratio(LARGE, r) for r in rho])
    yield _limit(where, "Ratio model: w tends to 1/(1 + ρ)", weights(best)[:, 1], 1 / (1 + rho), scope)
    paper = "Ratio model: the one-point design's efficiency tends to 1 − ρ²"
    yield _limit(where, paper, efficiencies(best, [0, 1]), 1 - rho**2, scope)
    uniform = np.array(
        [efficiencies(optima([cases.ratio(a, r) for a in (0, *grid, LARGE)]), [1, 1]) for r in rho]
    )
    rises = (np.diff(uniform) > -CLOSE).all()
    yield Claim(
        where,
        "Ratio model: the uniform design's efficiency rises from 0.5 at a = 0 to 1",
        f"{'rises' if rises else 'moves'} from {uniform[:, 0].max():.4f} to {uniform[:, -1].min():.4f} "
        f"at a = {LARGE:,.0f}",
        _verdict(rises and np.abs(uniform[:, [0, -1]] - [0.5, 1]).max() < NEAR_LIMIT),
    )


def straight_line(points):
    """Section 4.2, the straight line at J = 3 and rho = 0."""
    where, start = "Section 4.2", 2 * (np.sqrt(2) - 1)
    found = _threshold(cases.line, [0.5, 0, 0.5], 1)
    paper = "Line, J = 3, ρ = 0: the middle time gets items from a = 2(√2 − 1) ≈ 0.8284"
    yield Claim(where, paper, f"from a = {found:.6f}", _verdict(abs(found - start) < CLOSE))
    grid = np.geomspace(1.01 * start, 1000, points)
    first = weights(optima([cases.line(a) for a in grid]))[:, 0]
    roots = [_root(Polynomial([a + 1, 5 * (a**2 + a), -(20 * a**2 + 18 * a), 18 * a**2])) for a in grid]
    yield _equal(where, "Line: then w₁ is the root of a cubic", first, roots, f"over {points} values of a")
    yield _trend("Figure 5", "Line: w₁ falls as a grows", -np.diff(first), "steps")
    last = weights(optima([cases.line(LARGE)]))[0, 0]
    yield _limit(where, "Line: w₁ tends to (10 − √10)/18 ≈ 0.3799", last, (10 - np.sqrt(10)) / 18)


def seven_times(table):
    """Theorem 1 and the optimal weights of Section 5, over Table 1."""
    where, count = "Section 5", table.bound.size
    yield Claim(
        "Theorem 1",
        "At an optimum no ψ is above the weighted mean of the ψ",
        f"above it by a share of at most {table.excess.max():.0e}, over {count:,} optima",
        _verdict(table.excess.max() < CLOSE),
    )
    same = [
        cd.Problem(cd.Model(cd.Exponential(0, 1, 1), 7, cd.AR1(50 * error / items, 0.6), error), items)
        for items, error in itertools.product((10, 100, 1000), (0.25, 1, 4))
    ]
    found = weights(optima(same))
    paper = "I and the two variances matter only through a = Iτ²"
    yield _equal("Section 6", paper, found, found[0], f"over {len(same)} ways to make a = 50")

    line = table.weights[table.rows_of(cd.Line)[0]]  # covariance, variance, rho, time
    paper = "Line: the optimum is symmetric in time"
    yield _equal("Section 4.2", paper, line, line[..., ::-1], f"over {line[..., 0].size:,} settings")
    used = np.count_nonzero(table.weights[:, 0, 0, 0] > CLOSE, axis=-1)
    needed = np.array([len(cd.Model(curve(*beta), 7).parameters) for curve, beta in table.curves])
    others = sorted({table.curves[index][0].__name__.lower() for index in np.flatnonzero(used > needed)})
    paper = "Without random effects the optimum is uniform on p times"
    claim = _trend(where, paper, needed - used, "curves")
    if others:
        ours = (
            f"{claim.ours.partition(';')[0]}; some {' and '.join(others)} curves use up to {used.max()} times"
        )
        claim = claim._replace(ours=ours)
    yield claim
    distance = np.abs(table.weights - 1 / 7).sum(axis=-1) / 2  # the share of items to move to reach uniform
    paper = "The weights move towards uniform as a grows"
    yield _trend(where, paper, -np.diff(distance, axis=2), "steps")
    inner = line[:, 1:, :, 1:-1].sum(axis=-1)
    yield _trend(where, "Line: the inner times lose weight as ρ grows", -np.diff(inner, axis=2), "steps")
    paper = "The weights tend to be nearer uniform under compound symmetry than under AR(1)"
    yield _trend(where, paper, (distance[:, 1] - distance[:, 0])[:, 1:, 1:], "pairs with τ², ρ > 0")

    shown = [table.variances.index(variance) for variance in VARIANCES]
    slopes = []
    for kind, rest in ((cd.Exponential, ()), (cd.Logistic, (0,))):
        rows = [table.curves.index((kind, (0, 1, slope, *rest))) for slope in (0.5, 1, 2)]
        slopes.append(table.weights[rows][:, :, shown])
    slopes = np.array(slopes)  # curve, slope, covariance, variance, rho, time
    early = slopes[:, 1, ..., :3].sum(axis=-1) - slopes[:, 1, ..., -3:].sum(axis=-1)
    paper = "Nonlinear curves put more weight on early times"
    yield _trend("Figures 8, 9", paper, early, "settings (first three times against last three)")
    # "The first few" are the p − 1 times that a fast curve needs before it reaches its plateau.
    change = [(each[-1] - each[0], few) for each, few in zip(slopes, (2, 3), strict=True)]
    first = np.array([gain[..., :few].sum(axis=-1) for gain, few in change])
    inner = np.array([gain[..., few:-1].sum(axis=-1) for gain, few in change])
    paper = "A larger slope β₂ puts more weight on the first few times"
    yield _trend("Figures 10, 11", paper, first, "settings (first p − 1 times; β₂ = 2 against 0.5)")
    paper = "A smaller slope β₂ puts more weight on the inner times"
    yield _trend("Figures 10, 11", paper, -inner, "settings (the times between those and the last)")

    rows = table.rows_of(cd.Logistic)
    sizes = [len({table.curves[row][1][k] for row in rows}) for k in (1, 2, 3)]
    logistic = table.weights[rows].reshape(*sizes, *table.weights.shape[1:])
    upper, slope, shift = (np.ptp(logistic, axis=axis).max(axis=-1) for axis in range(3))
    paper = "The plateau β₁ has no substantial influence on the weights"
    exponential = table.weights[table.rows_of(cd.Exponential)].reshape(sizes[0], -1)
    yield _equal(where, paper, [upper.max(), np.ptp(exponential, axis=0).max()], 0, "for both curves")
    yield Claim(
        where,
        "The logistic shift β₃ has no substantial influence on the weights, unlike the slope β₂",
        f"β₃ moves a weight by up to {shift.max():.2f} (median over settings {np.median(shift):.2f}), "
        f"β₂ by up to {slope.max():.2f} ({np.median(slope):.2f})",
        _verdict(np.median(shift) < np.median(slope) / 2),  # "substantial": at least half the slope's effect
    )


def uniform_design(table):
    """The efficiency of the uniform design in Section 5, over Table 1."""
    where = "Section 5"
    uniform = table.uniform[table.rows_of(cd.Exponential) + table.rows_of(cd.Logistic)]
    paper = "The uniform design's efficiency falls as ρ grows"
    yield _trend(where, paper, -np.diff(uniform[:, :, 1:], axis=3), "steps")
    yield _trend(where, "The uniform design's efficiency rises with a", np.diff(uniform, axis=2), "steps")
    shown = [table.variances.index(variance) for variance in VARIANCES]
    for kind, beta in ((cd.Exponential, (0, 1, 1)), (cd.Logistic, (0, 1, 1, 0))):
        symmetric, autoregressive = table.uniform[table.curves.index((kind, beta))][:, shown, 1:]
        paper = (
            f"{kind.__name__}: the uniform design is more efficient under compound symmetry than under AR(1)"
        )
        yield _trend("Figure 12", paper, symmetric - autoregressive, "pairs with ρ > 0")
    for kind, floor in ((cd.Exponential, 0.72), (cd.Logistic, 0.79)):
        rows = table.rows_of(kind)
        found = table.uniform[rows]
        lowest = found.min()
        row, _, variance, _ = np.argwhere(found < lowest + CLOSE)[0]
        beta = ", ".join(f"{value:g}" for value in table.curves[rows[row]][1])
        yield Claim(
            where,
            f"{kind.__name__}: the uniform design's efficiency is at least {floor}",
            f"{lowest:.4f}, at β = ({beta}) and τ² = {table.variances[variance]:g}; "
            f"{found[:, :, 1:].min():.4f} where τ² > 0",
            AGREES if lowest >= floor else ROUNDED if round(lowest, 2) >= floor else DIFFERS,
        )


def check_all(table, quick):
    """Every claim, in about the paper's order."""
    points = 11 if quick else 101
    small = information_matrix, as_many_times_as_parameters, ratio_model, straight_line
    return [claim for part in small for claim in part(points)] + [*seven_times(table), *uniform_design(table)]


def as_text(claims):
    """A table for a terminal, with the paper's claim beside our value."""
    widths = 14, 40, 40, 19
    lines = []
    for row in [("Where", "The paper", "cvxdesign", "Verdict"), *claims]:
        cells = [textwrap.wrap(cell, width) for cell, width in zip(row, widths, strict=True)]
        for parts in itertools.zip_longest(*cells, fillvalue=""):
            lines.append("  ".join(map(str.ljust, parts, widths)).rstrip())
        lines.append("  ".join("-" * width for width in widths))
    tally = collections.Counter(claim.verdict for claim in claims)
    counted = ", ".join(f"{verdict}: {tally[verdict]}" for verdict in (AGREES, ROUNDED, MOSTLY, DIFFERS))
    return "\n".join([*lines, f"{len(claims)} claims ({counted})."])


def as_markdown(claims):
    """The same table for a page, with every verdict but agreement in bold."""
    rows = [("Where", "The paper", "cvxdesign", "Verdict"), ("---",) * 4]
    rows += [claim if claim.verdict == AGREES else (*claim[:3], f"**{claim.verdict}**") for claim in claims]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
