"""Every method by name, the baselines and the package's own solvers among them, and users' functions.

A built-in method is a function of a `Task`. It returns a design, a `Result`, or None if it met no allowed
design. To add one, write that function and list it in `_FRACTIONAL` or `_WHOLE`, and in docs/comparison.md.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from ..api.problem import Problem
from ..api.result import Result
from ..errors import InputError
from ..model.linear import Line
from ..model.model import Model
from ..search.fractional import optimise
from ..search.references import with_references
from ..solvers import lmi
from ..solvers.methods import interior_method
from ..support import checks, clock
from ..support.checks import Array, show
from . import classical, constructive, general, local_search
from .task import DoesNotApply, OutOfTime, Task

#: A user's function may ask for these attributes of its task, by naming them among its arguments.
_OFFERED = ("loss", "gradient", "rng")
#: A point that can get less than this share of the most has only the rows' slack, and is closed.
_CLOSED_SHARE = 1e-9
#: An LMI is not started if it is predicted to take more than this many times the time limit.
_TOLERATED_OVERRUN = 3
#: Branch and bound searches for this share of the time limit. It needs a moment to put its result together,
#: and a late answer counts no more for it than for any other method.
_SEARCH_SHARE = 0.9


class Method(NamedTuple):
    """A way to find a design."""

    name: str
    run: Callable[[Task], Any]
    #: Whether it gives whole numbers; None for a user's function, which may give either kind.
    whole: bool | None

    @property
    def is_users(self) -> bool:
        return self.whole is None


def _uniform(task: Task) -> Array:
    """The same count at every point that is open: the largest that the total or the constraints allow."""
    region = task.compiled.stated.without_totals()
    reach = region.reach[0]
    is_open = reach > _CLOSED_SHARE * reach.max()
    if task.problem.items is not None:
        count = task.problem.items / is_open.sum()
    else:
        costs = region.rows[0] @ is_open  # what one item at each open point adds to each row
        allowed_by_rows = region.limits[0][costs > 0] / costs[costs > 0]
        count = min(reach[is_open].min(), *allowed_by_rows)
    return task.design(is_open * count)


def _no_random_effects(task: Task) -> Array:
    """The design that would be optimal if there were no random effects."""
    program = task.compiled.program
    blocks = program.blocks
    independent = blocks._replace(nugget=0 * blocks.nugget, factor=blocks.factor[..., :0])
    simplified, _ = with_references(program._replace(blocks=independent), task.region)
    optimum = optimise(simplified, task.region)
    task.evaluations += int(optimum.steps[0])
    return optimum.counts[0]


def _newton(task: Task) -> Result:
    result = task.problem.solve(interior_method(task.compiled.program))
    task.evaluations += result.steps
    return result


def _conic(method: str, task: Task) -> Result:
    """A solve by "lmi" or "socp". It cannot be interrupted, so an LMI that would overrun is not begun."""
    if method == "lmi" and _predicted_lmi_seconds(task) > _TOLERATED_OVERRUN * task.time_limit:
        raise OutOfTime(f"not started, as its matrices are too large for {task.time_limit:g} s")
    try:
        result = task.problem.solve(method)
    except InputError as error:
        raise DoesNotApply(str(error)) from error
    task.evaluations += result.steps
    return result


def _predicted_lmi_seconds(task: Task) -> float:
    """About how long the LMI takes.

    Each step factors a dense matrix with a row per entry of a cone, and a whole solve takes about rows³
    nanoseconds.
    """
    rows_by_cone = [order * (order + 1) / 2 for order in lmi.cones(task.compiled.program)]
    return sum(rows**3 for rows in rows_by_cone) / 1e9


def solve_exact(problem: Problem, time_limit: float) -> Result:
    """`Problem.solve_exact`, except that Ctrl-C ends the whole comparison and not only this search."""
    result = problem.solve_exact(time_limit)
    if result.stopped and "interrupt" in result.stopped:
        raise KeyboardInterrupt
    return result


def _branch_and_bound(task: Task) -> Result:
    result = solve_exact(task.problem, _SEARCH_SHARE * task.time_limit)
    task.evaluations += result.nodes
    if result.stopped == clock.TIME_LIMIT:
        raise OutOfTime("it stopped before its proof was complete", answer=result)
    return result


_FRACTIONAL: dict[str, Callable[[Task], Array | Result | None]] = {
    "lmi": functools.partial(_conic, "lmi"),
    "socp": functools.partial(_conic, "socp"),
    "newton": _newton,
    "uniform": _uniform,
    "no-random-effects": _no_random_effects,
    "multiplicative": classical.multiplicative,
    "fedorov-wynn": classical.fedorov_wynn,
    "vertex-exchange": classical.vertex_exchange,
    "nelder-mead": general.nelder_mead,
    "bfgs": general.bfgs,
    "slsqp": general.slsqp,
    "differential-evolution": general.differential_evolution,
    "particle-swarm": general.particle_swarm,
}
_WHOLE: dict[str, Callable[[Task], Array | Result | None]] = {
    "branch-and-bound": _branch_and_bound,
    "plain-rounding": constructive.plain_rounding,
    "efficient-rounding": constructive.efficient_rounding,
    "rounded-exchange": local_search.rounded_exchange,
    "greedy": constructive.greedy,
    "exchange": local_search.exchange,
    "simulated-annealing": local_search.annealing,
}
#: The built-in methods, in the order in which they run by default.
METHODS = {name: Method(name, run, whole=name in _WHOLE) for name, run in (_FRACTIONAL | _WHOLE).items()}


def default_methods(whole: bool) -> list[Method]:
    """The built-in methods of one kind. "socp" runs only when it is named."""
    return [method for method in METHODS.values() if method.whole == whole and method.name != "socp"]


def as_methods(given: Any) -> list[Method]:
    """Methods from a name, a function, a list of these, or a dict that labels them."""
    if isinstance(given, Mapping):
        methods = [_as_method(each)._replace(name=str(label)) for label, each in given.items()]
    else:
        methods = [_as_method(each) for each in checks.entries(given)]
    if not methods:
        raise InputError(
            f"methods={show(given)} is empty. Give names or functions, or None for the usual ones."
        )
    names = [method.name for method in methods]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"methods has {name!r} twice. Give each once, or label them in a dict.")
    return methods


def _as_method(given: Any) -> Method:
    if callable(given):
        return _users_method(given)
    if isinstance(given, str):
        given = given.strip().replace(" ", "-").replace("_", "-")
    return METHODS[checks.choice("methods", given, METHODS)]


def _users_method(function: Callable[..., Any]) -> Method:
    """The method that calls a user's function with the attributes of the task that it asks for."""
    name = function_name(function)
    try:
        by_position, by_name = _requested_arguments(function)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"methods has the function {name}, which cannot be called with a problem ({error}). "
            "Give it the problem as its first argument, and after that any of loss, gradient and rng."
        ) from None

    def run(task: Task) -> Any:
        arguments = [getattr(task, attribute) for attribute in by_position]
        keywords = {attribute: getattr(task, attribute) for attribute in by_name}
        return function(*arguments, **keywords)

    return Method(name, run, whole=None)


def _requested_arguments(function: Callable[..., Any]) -> tuple[list[str], list[str]]:
    """The attributes of a task that a function takes by position, and those that it takes by name.

    Its first argument takes the problem, whatever its name, unless that name asks for something else. Then
    all go by name. A TypeError or ValueError says that the function cannot be called in this way.
    """
    signature = inspect.signature(function)
    names = list(signature.parameters)
    if names and names[0] in _OFFERED:
        by_position = []
        by_name = [name for name in names if name in _OFFERED or name == "problem"]
    else:
        by_position = ["problem"]
        by_name = [name for name in names if name in _OFFERED]
    signature.bind(*by_position, **dict.fromkeys(by_name))
    return by_position, by_name


def function_name(function: Callable[..., Any]) -> str:
    """What the rows call a user's function, unless a dict labels it. A partial has its function's name."""
    named = getattr(function, "func", function)
    return str(getattr(named, "__name__", type(function).__name__))


def warm_up(methods: Iterable[Method]) -> None:
    """Load what the methods import, so that no row pays for it."""
    import scipy.optimize  # noqa: F401

    if any(getattr(method.run, "func", None) is _conic for method in methods):
        _first_conic_solve()


@functools.cache
def _first_conic_solve() -> None:
    """Solve a tiny LMI, once in each process, which loads CVXPY and its solver."""
    Problem(Model(Line(), 3), 3).solve("lmi")
