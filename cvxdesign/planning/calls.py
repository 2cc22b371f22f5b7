"""Subjects against items: the most precise plan for a budget, and the cheapest plan for a power."""

from __future__ import annotations

from collections.abc import Iterable

from numpy.typing import ArrayLike

from ..constraints import Constraint
from ..criteria.base import Criterion
from ..criteria.names import as_criterion
from ..criteria.trace import COptimal
from ..design.power import WaldTest, Wish
from ..model.several import AnyModel
from ..model.targets import Target
from ..simulation.check import MAX_RUNS
from ..support import checks
from ..support.clock import Deadline
from .answers import Request, cheapest, most_precise
from .goals import Costs
from .plan import Plan, plan_of
from .raising import raised


def plan_for_budget(
    model: AnyModel,
    total: float,
    *,
    subject_cost: float,
    item_cost: ArrayLike = 1,
    visit_cost: ArrayLike = 0,
    criterion: Criterion | str = "D",
    constraints: Iterable[Constraint] | Constraint = (),
    min_subjects: int = 1,
    max_subjects: int | None = None,
    time_limit: float | None = 30.0,
) -> Plan:
    """The number of subjects and the whole-number design that together are most precise for the money.

    Args:
        model: A `Model`, `Groups`, `Bayesian` or `Maximin`. Maximin measures each of its models against
            that model's own best plan.
        total: The budget of the whole study.
        subject_cost: The cost of enrolling one subject.
        item_cost: The cost of one item for one subject: one number, or one per time; for a bank, as in
            `Budget`.
        visit_cost: One number or one per time for a visit, which is a time with at least one item.
        criterion: As in `Problem`.
        constraints: Further limits on a subject's design, as in `Problem`.
        min_subjects: The fewest subjects to enrol, in all groups together.
        max_subjects: The most that can be enrolled.
        time_limit: After about this many seconds (None for no limit), or on Ctrl-C, the best plan so far
            is returned as `"feasible"`, with the bound that has been proven.

    Returns:
        A `Plan`.

    Example:
        >>> cd.plan_for_budget(model, total=5000, subject_cost=50).subjects
        70
    """
    deadline = Deadline.from_time_limit(time_limit)
    costs = Costs(model, subject_cost, item_cost, visit_cost, constraints, min_subjects, max_subjects)
    request = Request(model, as_criterion(criterion), costs, checks.positive("total", total), None)
    return plan_of(request, most_precise(request, deadline))


def plan_for_power(
    model: AnyModel,
    target: Target,
    effect: float,
    power: float = 0.8,
    alpha: float = 0.05,
    *,
    subject_cost: float,
    item_cost: ArrayLike = 1,
    visit_cost: ArrayLike = 0,
    constraints: Iterable[Constraint] | Constraint = (),
    min_subjects: int = 1,
    max_subjects: int | None = None,
    time_limit: float | None = 30.0,
    test: str = "z",
    sides: int = 2,
    runs: int = 0,
    seed: int | None = None,
) -> Plan:
    """The cheapest number of subjects and whole-number design at which a test reaches `power`.

    The test is that of `Result.power`, and the other arguments are those of `plan_for_budget`. The
    design serves `target` alone: use `constraints` to keep times that other questions need. For a
    Bayesian model, the search for the mean power is not exhaustive, and the plan's bound says so.

    With `runs`, each number of subjects that is tried is simulated so many times, from `seed`, and the
    subjects are raised until the simulated power reaches `power` too. `time_limit` does not cover that.

    Returns:
        A `Plan`.

    Example:
        >>> cd.plan_for_power(model, "plateau", effect=0.3, subject_cost=50).subjects
        41
    """
    deadline = Deadline.from_time_limit(time_limit)
    costs = Costs(model, subject_cost, item_cost, visit_cost, constraints, min_subjects, max_subjects)
    wald = WaldTest(model, target, alpha, test, sides)
    wish = Wish(wald, checks.number("effect", effect), wald.check_aim("power", power))
    runs = checks.whole("runs", runs, 2, MAX_RUNS) if checks.whole("runs", runs) else 0
    seed = None if seed is None else checks.whole("seed", seed)
    request = Request(model, COptimal(target), costs, None, wish)
    answer = cheapest(request, wish, deadline)
    return plan_of(request, raised(request, wish, answer, runs, seed) if runs else answer)
