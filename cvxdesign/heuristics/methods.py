"""Every method by name, the baselines and the package's own solvers among them, and users' functions."""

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
from ..support import checks
from ..support.checks import Array, show
from . import classical, general, whole
from .task import DoesNotApply, OutOfTime, Task

#: What a user's function may ask for, by naming it among its arguments.
_OFFERED = ("loss", "gradient", "rng")
#: A point that can get less than this share of the most has only the rows' slack, and is closed.
_CLOSED = 1e-9


class Method(NamedTuple):
    """A way to find a design. `whole` says which kind it gives; None for a user's, which may give either."""

    name: str
    run: Callable[[Task], Any]
    whole: bool | None


def uniform(task: Task) -> Array:
    """The same count at every point that is open: the largest that the total or the constraints allow."""
    _, _, reach, rows, _, limits, *_ = (part[0] for part in task.compiled.stated.without_totals())
    used = reach > _CLOSED * reach.max()
    if task.problem.items is not None:
        return task.design(used * (task.problem.items / used.sum()))
    cost = rows @ used
    return task.design(used * min(reach[used].min(), *limits[cost > 0] / cost[cost > 0]))


def fixed_effects(task: Task) -> Array:
    """The design that would be optimal if there were no random effects."""
    program = task.compiled.program
    blocks = program.blocks._replace(nugget=0 * program.blocks.nugget, factor=program.blocks.factor[..., :0])
    judged = optimise(with_references(program._replace(blocks=blocks), task.region)[0], task.region)
    task.evaluations += int(judged.steps[0])
    return judged.counts[0]


def _newton(task: Task) -> Result:
    result = task.problem.solve(interior_method(task.compiled.program))
    task.evaluations += result.steps
    return result


def _conic(method: str, task: Task) -> Result:
    # A conic solve cannot be interrupted, so one that is sure to overrun is not begun. Each step factors
    # a dense matrix with a row per entry of a cone, and a whole solve takes about rows³ nanoseconds.
    if method == "lmi":
        seconds = sum((order * (order + 1) / 2) ** 3 for order in lmi.cones(task.compiled.program)) / 1e9
        if seconds > 3 * task.time_limit:
            raise OutOfTime(f"not started, as its matrices are too large for {task.time_limit:g} s")
    try:
        result = task.problem.solve(method)
    except InputError as error:
        raise DoesNotApply(str(error)) from error
    task.evaluations += result.steps
    return result


def solve_exact(problem: Problem, time_limit: float) -> Result:
    """Branch and bound takes Ctrl-C as the end of its own search. Here it ends the comparison."""
    result = problem.solve_exact(time_limit)
    if result.stopped and "interrupt" in result.stopped:
        raise KeyboardInterrupt
    return result


def _branch_and_bound(task: Task) -> Result:
    result = solve_exact(task.problem, task.time_limit)
    task.evaluations += result.nodes
    return result


_FRACTIONAL: dict[str, Callable[[Task], Array | Result | None]] = {
    "lmi": functools.partial(_conic, "lmi"),
    "socp": functools.partial(_conic, "socp"),
    "newton": _newton,
    "uniform": uniform,
    "no-random-effects": fixed_effects,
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
    "plain-rounding": whole.plain_rounding,
    "efficient-rounding": whole.efficient_rounding,
    "rounded-exchange": whole.rounded_exchange,
    "greedy": whole.greedy,
    "exchange": whole.exchange,
    "simulated-annealing": whole.annealing,
}
METHODS = {name: Method(name, run, name in _WHOLE) for name, run in (_FRACTIONAL | _WHOLE).items()}


def defaults(whole: bool) -> list[Method]:
    return [method for method in METHODS.values() if method.whole == whole and method.name != "socp"]


def as_methods(given: Any) -> list[Method]:
    """Methods from a name, a function, a list of these, or a dict that labels them."""
    if isinstance(given, Mapping):
        methods = [_method(each)._replace(name=str(label)) for label, each in given.items()]
    else:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        methods = [_method(each) for each in (given if several else [given])]
    if not methods:
        raise InputError(
            f"methods={show(given)} is empty. Give names or functions, or None for the usual ones."
        )
    names = [method.name for method in methods]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"methods has {name!r} twice. Give each once, or label them in a dict.")
    return methods


def _method(given: Any) -> Method:
    if not callable(given):
        name = given.strip().replace(" ", "-").replace("_", "-") if isinstance(given, str) else given
        return METHODS[checks.choice("methods", name, METHODS)]
    name = function_name(given)
    try:
        signature = inspect.signature(given)
        names = list(signature.parameters)
        # The first argument takes the problem, whatever its name, unless that name asks for something else.
        first = [] if names and names[0] in _OFFERED else ["problem"]
        wanted = [each for each in names if each in _OFFERED or (each == "problem" and not first)]
        signature.bind(*first, **dict.fromkeys(wanted))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"methods has the function {name}, which cannot be called with a problem ({error}). "
            "Give it the problem as its first argument, and after that any of loss, gradient and rng."
        ) from None

    def run(task: Task) -> Any:
        return given(*(getattr(task, k) for k in first), **{k: getattr(task, k) for k in wanted})

    return Method(name, run, None)


def function_name(function: Callable[..., Any]) -> str:
    """What the rows call a user's function, unless a dict labels it."""
    return str(getattr(getattr(function, "func", function), "__name__", type(function).__name__))


def warm_up(methods: Iterable[Method]) -> None:
    """Load what the methods import, so that no row pays for it."""
    import scipy.optimize  # noqa: F401

    if any(getattr(method.run, "func", None) is _conic for method in methods):
        _first_conic_solve()


@functools.cache
def _first_conic_solve() -> None:
    Problem(Model(Line(), 3), 3).solve("lmi")
