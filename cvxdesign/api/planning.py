"""Subjects against items: the most precise plan for a budget, and the cheapest plan for a power."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from numpy.typing import ArrayLike

from ..constraints import Constraint
from ..criteria.base import Criterion
from ..criteria.names import as_criterion
from ..errors import InputError
from ..model.several import AnyModel
from ..model.targets import Target
from ..planning.cluster_sizes import ClusterChoice, best_plan
from ..planning.costs import Costs
from ..planning.for_budget import request_for_budget
from ..planning.for_power import request_for_power, with_simulated_size
from ..planning.record import record_of
from ..simulation.size import Runs
from ..study.requirements import checked_requirement
from ..study.stated_goals import Effect
from ..study.wald import WaldTest
from ..support import checks
from ..support.clock import Deadline
from .plan import Plan, as_plan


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
    cluster_cost: float = 0,
    cluster_sizes: ArrayLike | None = None,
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
        cluster_cost: For a model with `Clusters`, the cost of enrolling one.
        cluster_sizes: The sizes to choose from, such as `range(5, 31)`, in place of the model's own. All
            clusters get the same, and the bound covers that choice.

    Returns:
        A `Plan`.

    Example:
        >>> cd.plan_for_budget(model, total=5000, subject_cost=50).subjects
        70
    """
    deadline = Deadline.from_time_limit(time_limit)
    model, sizes = ClusterChoice.checked(model, cluster_sizes, min_subjects, max_subjects)
    costs = Costs(
        model, subject_cost, item_cost, visit_cost, constraints, min_subjects, max_subjects, cluster_cost
    )
    request = request_for_budget(
        model, as_criterion(criterion), costs, checks.positive("total", total), sizes
    )
    request, solution, _ = best_plan(request, deadline)
    return deadline.despite_interrupt(lambda: as_plan(record_of(request, solution)))


def plan_for_power(
    model: AnyModel,
    target: Target | Sequence[Target],
    effect: Effect | Sequence[Effect],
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
    require: str = "each",
    adjust: str = "dunnett",
    cluster_cost: float = 0,
    cluster_sizes: ArrayLike | None = None,
) -> Plan:
    """The cheapest number of subjects and whole-number design at which a test reaches `power`.

    The test is that of `Result.power`, and the other arguments are those of `plan_for_budget`. The
    design serves `target` alone: use `constraints` to keep times that other questions need. For a
    Bayesian model, the search for the mean power is not exhaustive, and the plan's bound says so.

    `effect` may be a goal, and `target` a list with `adjust`, as in `sample_size`. Each test then gets the
    power, so `require` can only be "each".

    With `runs`, each number of subjects that is tried is simulated so many times, from `seed`, and the
    subjects are raised until the simulated power reaches `power` too. `time_limit` does not cover that.

    Returns:
        A `Plan`.

    Example:
        >>> cd.plan_for_power(model, "plateau", effect=0.3, subject_cost=50).subjects
        41
    """
    deadline = Deadline.from_time_limit(time_limit)
    model, sizes = ClusterChoice.checked(model, cluster_sizes, min_subjects, max_subjects)
    costs = Costs(
        model, subject_cost, item_cost, visit_cost, constraints, min_subjects, max_subjects, cluster_cost
    )
    wald = WaldTest.checked(model, alpha, test, sides)
    requirement = checked_requirement(target, effect, wald, power, require, adjust)
    if requirement.require != "each":
        raise InputError(
            f'require={require!r} has no proven plan. Give require="each", which gives every test the '
            "power, or give a schedule to sample_size."
        )
    simulation = Runs.checked(runs, seed, requirement)
    request = deadline.despite_interrupt(lambda: request_for_power(model, costs, requirement))
    request, solution, _ = best_plan(request._replace(cluster_sizes=sizes), deadline)
    if simulation is not None:
        solution = with_simulated_size(request, solution, simulation)
    return deadline.despite_interrupt(lambda: as_plan(record_of(request, solution)))
