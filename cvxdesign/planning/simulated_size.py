"""More subjects, until simulated studies have the power that the formula promised."""

from __future__ import annotations

import functools

import numpy as np

from ..design.origin import study_of_design
from ..errors import InfeasibleError, InputError, SolverError
from ..model.several import Maximin
from ..simulation.check import simulated_precision
from ..simulation.findings import Observed
from ..simulation.simulation import Simulation, drawn_seed
from ..study.arguments import PowerArguments
from ..study.goals import Requirement
from ..study.study import SimulatedPower
from .finishing import under_rounded_shares
from .request import PlanSolution, Request

#: One step multiplies the subjects by at least this factor, so that a near miss does not take many steps.
_LEAST_GROWTH = 1.03
#: It multiplies them by at most this one, since a low simulated power says little about what is needed.
_MOST_GROWTH = 2.0
#: The search ends once a number that is too small lies within this factor of one that is enough.
_CLOSE = 1.05
#: If this many times the formula's subjects are not enough, the design is to blame.
_HOPELESS = 30


def with_simulated_size(
    request: Request, requirement: Requirement, solution: PlanSolution, runs: int, seed: int | None
) -> PlanSolution:
    """The solution with about as few more subjects as give the power in simulation."""
    enrolment = request.costs.enrolment
    seed = drawn_seed(seed)
    power_with = functools.partial(_simulated_power, request, requirement, solution, runs, seed)
    most = min(enrolment.most, _HOPELESS * solution.subjects)

    # Raise the subjects until they are enough.
    too_few = solution.subjects
    enough = solution.subjects
    power = power_with(enough)
    while power.observed < requirement.power:
        if enough >= most:
            remedy = "Raise max_subjects, or keep" if enough == enrolment.most else "Keep"
            raise InfeasibleError(
                f"power={requirement.power:g} is not reached in simulation: {enough:,} subjects have "
                f"{power.observed:.0%}, where the formula asks for {solution.subjects:,}. {remedy} more "
                "times with Bounds, so that the curve is better determined."
            )
        too_few = enough
        enough = min(enrolment.up(enough * _growth(requirement, power.observed)), most)
        power = power_with(enough)

    # The last step may have gone too far, so bisect it.
    while enough > _CLOSE * too_few:
        middle = enrolment.up((too_few + enough) / 2)
        if middle >= enough:
            break
        power_at_middle = power_with(middle)
        if power_at_middle.observed >= requirement.power:
            enough = middle
            power = power_at_middle
        else:
            too_few = middle

    unchanged = enough == solution.subjects
    return PlanSolution(
        design=solution.design if unchanged else under_rounded_shares(request, solution.design, enough),
        subjects=enough,
        bound=solution.bound * solution.subjects / enough,
        stopped=solution.stopped,
        simulated=SimulatedPower(
            power=power.observed,
            error=power.monte_carlo_error,
            runs=runs,
            seed=seed,
            before=solution.subjects,
        ),
    )


def _growth(requirement: Requirement, observed: float) -> float:
    """The factor for the subjects. The effect, in standard errors, grows with their root."""
    from scipy.special import ndtri

    wanted_shift = requirement.test.critical + ndtri(requirement.power)
    reached_shift = requirement.test.critical + ndtri(observed)
    if reached_shift <= 0:
        return _MOST_GROWTH
    return float(np.clip((wanted_shift / reached_shift) ** 2, _LEAST_GROWTH, _MOST_GROWTH))


def _simulated_power(
    request: Request, requirement: Requirement, solution: PlanSolution, runs: int, seed: int, subjects: int
) -> Observed:
    """The share of simulated studies that meet the goal; for maximin, the lowest under any model."""
    study = study_of_design(solution.design)
    model = request.enrolled(subjects)
    powers = []
    for truth in model.models if isinstance(model, Maximin) else [model]:
        try:
            simulation = Simulation(study, subjects, truth, seed)
            power = simulated_precision(simulation, PowerArguments.of(requirement), runs).power
        except SolverError:  # hardly any fit succeeded
            power = None
        except InputError as error:
            raise type(error)(
                f"runs={runs} cannot be used, since check_precision refuses this plan. Leave runs out, and "
                f"call it yourself. It says: {error}"
            ) from error
        powers.append(power or Observed(predicted=requirement.power, observed=0.0, monte_carlo_error=0.0))
    return min(powers, key=lambda power: power.observed)
