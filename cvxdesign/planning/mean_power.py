"""The cheapest plan for a Bayesian model's mean power.

That power is Σ π_k · power(v_k / N), where scenario k has the prior weight π_k and gives the target the
variance v_k per subject. It is not a function of the mean variance, or of any of the criteria. So the search
and the bound are separate here, and need not meet.

The search. Near a given plan, the mean power changes as Σ w_k v_k does, where w_k is π_k times the slope of
scenario k's power in v_k. So we search with that mean variance as the loss, judge every design that turns up
by its true mean power, and repeat with the weights at the best one.

The bound. We grant each scenario its own best fractional design. That gives a floor on each v_k for each cell
of prices, and no design in the cell needs fewer subjects than these floors would need together.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ..arrays.loss import loss
from ..certificate.allowance import allowance
from ..design.statement import compiled
from ..errors import DesignError
from ..model.several import AnyModel, Bayesian, scenarios_of
from ..search.fractional import optimise
from ..solvers.timing import timer_for
from ..study.power import subjects_by_z_test
from ..study.precision import target_variances
from ..study.requirements import Requirement
from ..support.checks import Array
from ..support.clock import INTERRUPT, Deadline
from .costs import Costs
from .floors import floors_of_bounds
from .objectives import Cheapest, cheapest_by_z_test
from .prices import Candidate, PriceOutcome, search_prices
from .problems import ProblemsByPrice

#: The search is made with at most so many sets of weights.
_ROUNDS = 3
#: A power's slope in the log of its shift counts as at least this, so that no scenario has the weight 0.
_LEAST_SLOPE = 1e-9
#: That slope is a central difference with this step.
_LOG_STEP = 1e-4

#: The bound keeps about this many floors, one for each scenario and cell, to limit its time and memory.
_FLOORS = 2e5
#: However many scenarios there are, it cuts the prices into at least this many cells.
_FEWEST_CELLS = 64
#: However few there are, it cuts them into at most this many.
_MOST_CELLS = 4096
#: It solves every scenario at about this many prices that are spread over all the cells.
_SPREAD_PRICES = 8
#: It also does so at these multiples of the best plan's price, where the bound is likely to be decided.
_NEAR_MULTIPLES = np.geomspace(0.6, 3, 8)
#: Floors on a log variance are clipped to this size, so that their exponentials are finite and positive.
_LARGEST_LOG = 600
#: The subjects that the floors need are multiplied by this, so that rounding cannot make them too many.
_SAFE_SIDE = 1 - 1e-7


def has_mean_power(model: AnyModel) -> bool:
    """Whether the model's power is a mean over several scenarios."""
    return isinstance(model, Bayesian) and len(model.models) > 1


def search_mean_power(
    problems: ProblemsByPrice, requirement: Requirement, deadline: Deadline
) -> PriceOutcome:
    """The outcome's `best` and `score_floor` are for the mean power, and its candidates the last round's."""
    weighted = problems  # the first round has the prior's weights
    objective = cheapest_by_z_test(problems.model, problems.criterion, problems.costs, requirement)
    best: Candidate | None = None
    stopped = None
    for rounds_done in range(_ROUNDS):
        # One part of the time is left for the bound.
        outcome = search_prices(weighted, objective, deadline.share(_ROUNDS + 1 - rounds_done))
        stopped = outcome.stopped or stopped
        judged = [_judged_by_mean_power(problems, requirement, each) for each in outcome.candidates]
        previous_best = best
        best = min(judged if best is None else [best, *judged], default=None)
        if best is None or best == previous_best or stopped == INTERRUPT:
            break
        subjects = math.exp(best.log_study_loss)
        variances = target_variances(problems.model, best.design, requirement.target)
        weights = _slopes_of_mean_power(problems.model, requirement, variances, subjects)
        weighted = problems.with_weights(weights / weights.sum())
        # Under the new objective, the best design needs just the subjects that it really needs.
        objective = Cheapest(problems.costs, subjects * weights.sum() / (weights @ variances))

    outcome = outcome._replace(problems=problems, best=None, stopped=stopped)
    if best is None:
        return outcome
    score_floor = _floor_on_log_cost(problems, requirement, best, deadline.with_overtime())
    return outcome._replace(best=best if best.score < math.inf else None, score_floor=score_floor)


def _judged_by_mean_power(
    problems: ProblemsByPrice, requirement: Requirement, candidate: Candidate
) -> Candidate:
    """The candidate with its true score.

    The subjects that it needs, before rounding, take the place of the study's loss. So `log_study_loss` holds
    their log, and still picks the better design among equally cheap plans.
    """
    log_variances = loss(problems.program, np.array([candidate.counts], dtype=float)).each[0]
    log_subjects = math.log(subjects_by_z_test(problems.model, requirement, np.exp(log_variances)))
    score = float(_log_cost(problems.costs, candidate.price, log_subjects))
    return candidate._replace(score=score, log_study_loss=log_subjects)


def _log_cost(costs: Costs, price: Array | float, log_subjects: Array | float) -> Array:
    """The score of a plan that needs so many subjects, which are then rounded to an allowed number."""
    return Cheapest(costs, subjects_per_variance=1.0).score(price, log_subjects)


def _slopes_of_mean_power(
    model: AnyModel, requirement: Requirement, variances: Array, subjects: float
) -> Array:
    """How fast the mean power falls with each variance (scenarios,), up to a common factor.

    The shift is λ = distance · √(N / v). So a slope in v is that in log λ, times −1 / 2v.
    """
    _, prior = scenarios_of(model)
    goal = requirement.goal
    shifts = goal.distance * np.sqrt(subjects / variances)
    above = goal.attained(requirement.test, shifts * math.exp(_LOG_STEP), None)
    below = goal.attained(requirement.test, shifts * math.exp(-_LOG_STEP), None)
    return prior * np.maximum((above - below) / (2 * _LOG_STEP), _LEAST_SLOPE) / variances


def _floor_on_log_cost(
    problems: ProblemsByPrice, requirement: Requirement, best: Candidate, deadline: Deadline
) -> float:
    """No plan with the mean power has a lower log cost than this."""
    costs = problems.costs
    scenarios, _ = scenarios_of(problems.model)
    # Above this price, even the fewest subjects cost more than the best plan.
    break_even_price = np.ceil(math.exp(best.score) / costs.enrolment.fewest / costs.unit)
    highest_price = min(costs.highest_price, break_even_price)

    cells = int(np.clip(_FLOORS // len(scenarios), _FEWEST_CELLS, _MOST_CELLS))
    edges = np.floor(np.geomspace(costs.lowest_price + 1, highest_price + 1, cells)) - 1
    cell_tops = np.unique(np.append(edges, highest_price))
    cell_tops = cell_tops[cell_tops >= costs.lowest_price]
    cell_bottoms = np.append(costs.lowest_price, cell_tops[:-1] + 1)

    stride = max(1, len(cell_tops) // _SPREAD_PRICES)
    spread_prices = cell_tops[::-stride]  # from the top, so that every cell lies below one of them
    near_prices = np.minimum(np.ceil(best.price * _NEAR_MULTIPLES), highest_price)
    prices = np.union1d(spread_prices, near_prices)
    log_variances = _floors_on_log_variances(problems, cell_tops, prices, deadline)
    # A noisy function's errors are allowed for before the subjects are rounded up.
    log_variances -= allowance(problems.program, best.design[None])[0]

    variances = np.exp(np.clip(log_variances, -_LARGEST_LOG, _LARGEST_LOG))
    subjects = subjects_by_z_test(problems.model, requirement, variances) * _SAFE_SIDE
    return float(_log_cost(costs, cell_bottoms, np.log(subjects)).min())


def _floors_on_log_variances(
    problems: ProblemsByPrice, cell_tops: Array, prices: Array, deadline: Deadline
) -> Array:
    """What each scenario's fractional optima at these prices prove for each cell, as (cells, scenarios)."""
    separate_scenarios = problems.program.apart()
    scenarios, _ = scenarios_of(problems.model)
    proven: Array = np.full((len(cell_tops), len(scenarios)), -np.inf)
    for price in prices[::-1].tolist():  # the highest comes first, since it covers all cells
        with contextlib.suppress(DesignError):  # a price without a design adds nothing
            region = compiled(problems.at(price)).region
            timer = timer_for(separate_scenarios, region, deadline)
            bounds = optimise(separate_scenarios, region, timer=timer).bound
            floors = floors_of_bounds(bounds, separate_scenarios, region, problems.costs, price)
            covered = cell_tops <= price
            proven[covered] = np.fmax(proven[covered], floors.each_at(cell_tops[covered]))
            if timer.cut_short:
                break
    return proven
