"""A number of subjects with their design and their cost."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..criteria.base import aim_of
from ..design import cautions
from ..design.power import PowerCurve, Wish
from ..design.precision import variances
from ..design.result import Result, design_of
from ..design.statement import compiled
from ..design.words import by_time, cautioned, certified, listed_times, on_items, on_unit, percent_down
from ..model.several import Bayesian, Maximin, scenarios_of
from ..model.targets import Target, label
from ..simulation.scores import Planned
from ..support import linalg
from ..support.checks import Array
from ..support.clock import StopReason
from ..support.display import Table, axes
from . import saved, tradeoff
from .answers import Answer, Request
from .enrolment import by_group


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Planned):
    """What `plan_for_budget` and `plan_for_power` return. `print(plan)` shows it as a table.

    Attributes:
        subjects: The number to enrol, in all groups together.
        design: The items per subject, as the `Result` of a problem with one subject's budget.
        cost: The cost of the whole study.
        power: The power by the formula; None in a plan for a budget.
        efficiency_bound: Proven over all whole-number designs, and all numbers of subjects that keep the
            arms' shares. For a budget, the
            plan is at least this efficient. For a power, the formula gives that power to no plan that costs
            less than this share of `cost`.
        status: `"optimal"` if that bound shows it, otherwise `"feasible"`.
        stopped: What ended the search before its proof was complete, if anything did.
        subjects_by_group: Each arm's whole number of subjects; empty for a model without arms.
        simulated_power: The share of simulated studies that reject; None without `runs`.
    """

    subjects: int
    design: Result
    cost: float
    power: float | None
    efficiency_bound: float
    status: str
    stopped: StopReason | None
    subjects_by_group: dict[str, int]
    simulated_power: float | None
    _wish: Wish | None
    _request: Request
    _answer: Answer
    _recorded: tuple[str, ...]  # the cautions in a loaded file, which holds no user's function to judge

    @functools.cached_property
    def cautions(self) -> tuple[str, ...]:
        """What to know before using this plan, each as a sentence with a remedy; mostly nothing."""
        problem = compiled(self.design.problem)
        counts = design_of(self.design)
        wish = self._wish
        found = [
            *cautions.on_model(problem.model, counts, problem.derivative_error),
            *cautions.on_search(self.stopped),
        ]
        if wish is None:
            found += cautions.on_size(problem.model, self.subjects)
        else:
            test = wish.test.of(problem.model)
            simulated = self.simulated_power is not None
            found += cautions.on_power(test, counts, wish.effect, self.subjects, simulated)
        return tuple(dict.fromkeys([*found, *self._recorded]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the request, the plan and its design's proof to a JSON file for `load` and `verify`.

        Returns:
            Nothing.

        Example:
            >>> plan.save("plan.json")
        """
        saved.write(self._request, self._answer, self.cautions, path)

    def report(
        self,
        path: str | os.PathLike[str],
        target: Target | None = None,
        effect: float | None = None,
        *,
        power: float | None = None,
        alpha: float | None = None,
        test: str | None = None,
        sides: int | None = None,
        runs: int = 0,
        seed: int | None = None,
        title: str | None = None,
        unit: str | None = None,
    ) -> None:
        """As `Result.report`, with the plan's subjects and costs. A plan for power brings its own test.

        Returns:
            Nothing.

        Example:
            >>> plan.report("plan.html", title="Retest study")
        """
        from ..reporting.page import Extras, write

        write(self, path, (target, effect, None, power, alpha, test, sides), Extras(title, unit, runs, seed))

    def to_frame(self) -> Any:
        """The design's data frame, with the plan's `subjects` in a further column.

        Returns:
            A `pandas.DataFrame`.

        Example:
            >>> list(plan.to_frame())
            ['time', 'items', 'share', 'subjects']
        """
        return self.design.to_frame().assign(subjects=self.subjects)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Plan):
            return NotImplemented
        names = [field.name for field in fields(self) if not field.name.startswith("_")]
        return all(getattr(self, name) == getattr(other, name) for name in names)

    def __hash__(self) -> int:
        return hash((self.subjects, self.cost))

    def _table(self) -> Table:
        costs = self._request.costs
        counts = by_time(self.design.counts)
        times = self.design.times
        spent = by_time(costs.points.counts(costs.item) * self.design.counts)
        spent += costs.visit[: len(times)] * (counts > 0)
        shown = listed_times(counts)
        rows = [[f"{times[j]:.10g}", f"{counts[j]:,}", money(spent[j])] for j in shown]
        rows += [
            ["enrolment", "", money(costs.subject)],
            ["one subject", f"{counts.sum():,}", money(self.cost / self.subjects)],
            ["all subjects", f"{int(counts.sum()) * self.subjects:,}", money(self.cost)],
        ]
        proven = self.status == "optimal"
        if self._wish is None:
            kind = f"{aim_of(self._request.criterion).letter}-optimal plan" if proven else "Plan"
            title = f"{kind} for a budget of {money(self._request.total or 0)}"
        else:
            title = f"{'Cheapest plan' if proven else 'Plan'} for {100 * self._wish.power:.10g}% power"
        title += f": {self.subjects:,} subject{'s' * (self.subjects != 1)}"
        if self.subjects_by_group:
            title += f" ({', '.join(f'{arm} {size:,}' for arm, size in self.subjects_by_group.items())})"
        return Table(
            title,
            ["time", "items", "cost"],
            rows,
            [
                *on_unit(self._request.model),
                *on_items(self.design),
                *self._notes(),
                *cautioned(self.cautions),
            ],
        )

    def _notes(self) -> Iterator[str]:
        model = self.design.problem.model
        wish = self._wish
        if wish is None:
            yield certified(self.status, claim_of(self))
        else:
            kind = {Bayesian: "Mean power", Maximin: "Lowest power"}.get(type(model), "Power")
            yield (
                f"{kind} {self.power:.1%} by the formula, for an effect of {wish.effect:g} in "
                f"{label(wish.test.target)} ({wish.test} at alpha={wish.test.alpha:g})."
            )
            if run := self._answer.simulated:
                yield (
                    f"Simulated power {run.power:.1%} ± {run.error:.1%} in {run.runs:,} studies (seed "
                    f"{run.seed}); the formula alone asks for {run.before:,} subjects."
                )
            yield f"Certified for the formula, which is an approximation: it {claim_of(self)}."
        if not np.isfinite(variances(scenarios_of(model)[0][0], design_of(self.design), None)).all():
            yield "This design cannot estimate all of the curve's parameters."

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _alternatives(self) -> Array:
        """Rows of subjects, items and efficiency or cost, for this plan and others around it."""
        with linalg.quiet():
            if self._wish is None:
                return tradeoff.efficiencies(self._request, self._answer)
            return tradeoff.costs_of_power(self._request, self._wish, design_of(self.design))

    def plot(self, ax: Any = None) -> Any:
        """Draw the efficiency, or the cost, of plans with fewer and more subjects.

        Returns:
            The axes.

        Example:
            >>> plan.plot().figure.savefig("costs.png")
        """
        ax = axes(ax)
        subjects, items, values = self._alternatives().T
        ax.plot(subjects, values, "o-", color="C0", markersize=3.5)
        chosen = f"{self.subjects:,} subjects with {self.design.counts.sum():,} items each"
        ax.plot(self.subjects, self.cost if self._wish else 1, "*", color="C3", markersize=13, label=chosen)
        letter = aim_of(self.design.problem.criterion).letter
        name = f"cost of {100 * self._wish.power:.10g}% power" if self._wish else f"{letter}-efficiency"
        ax.set_xlabel("subjects")
        ax.set_ylabel(name, color="C0")
        ax.set_ylim(0, 1.1 * min(values.max(), 3 * self.cost if self._wish else np.inf))
        if values.max() >= 1000:
            ax.yaxis.set_major_formatter("{x:,.0f}")
        right = ax.twinx()
        right.plot(subjects, items, "--", color="0.45", linewidth=1)
        right.set_ylabel("items per subject (dashed)", color="0.35")
        right.set_ylim(bottom=0)
        if subjects[-1] > 8 * subjects[0]:
            ax.set_xscale("log")
            ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
            ax.xaxis.set_major_formatter("{x:,.0f}")
            ax.tick_params(axis="x", which="minor", labelbottom=False)
        else:
            ax.xaxis.get_major_locator().set_params(integer=True)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        return ax


def request_of(plan: Plan) -> Request:
    return plan._request


def answer_of(plan: Plan) -> Answer:
    return plan._answer


def table_of(plan: Plan) -> Table:
    return plan._table()


def claim_of(plan: Plan) -> str:
    """What is proven: of a plan for a budget, or of the formula in a plan for power."""
    bound = plan.efficiency_bound
    rivals = "plan with these shares" if plan.subjects_by_group else "plan"
    if plan._wish is None:
        return f"at least {percent_down(bound)} as efficient as any {rivals} within the budget"
    least = plan.cost if plan.status == "optimal" else _down(bound * plan.cost)
    return f"gives that power to no {rivals} that costs less than {money(least)}"


def plan_of(request: Request, answer: Answer, recorded: tuple[str, ...] = ()) -> Plan:
    design, subjects, bound, stopped, simulated, _ = answer
    wish = request.wish
    power = None
    if wish is not None:
        power = float(
            PowerCurve(wish.test.of(design.problem.model), design_of(design)).power(wish.effect, subjects)
        )
    status = "optimal" if bound >= 1 - design.certificate.tolerance else "feasible"
    cost = request.cost(design_of(design), subjects)
    arms = by_group(request.model, subjects)
    observed = None if simulated is None else simulated.power
    return Plan(
        subjects, design, cost, power, bound, status, stopped, arms, observed, wish, request, answer, recorded
    )


def money(amount: float) -> str:
    return f"{amount:,.10g}" if amount < 1e10 else f"{amount:,.0f}"


def _down(amount: float) -> float:
    """A lower bound, cut to four digits."""
    step = 10.0 ** (math.floor(math.log10(amount or 1)) - 3)
    return math.floor(amount / step) * step
