"""More subjects, until simulated studies have the power that the formula promised."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from ..errors import InfeasibleError, InputError, SolverError
from ..model.several import Maximin
from ..study.arguments import PowerArguments
from ..study.enrolment import Enrolment
from ..study.requirements import AnyRequirement, chance_name
from ..study.study import SimulatedPower, Study
from ..support import checks
from .check import MAX_RUNS, simulated_precision
from .findings import Observed
from .simulation import Simulation, drawn_seed

#: One step multiplies the subjects by at least this factor, so that a near miss does not take many steps.
_LEAST_GROWTH = 1.03
#: It multiplies them by at most this one, since a low simulated power says little about what is needed.
_MOST_GROWTH = 2.0
#: The search ends once a number that is too small lies within this factor of one that is enough.
_CLOSE = 1.05
#: If this many times the formula's subjects are not enough, the design is to blame.
_HOPELESS = 30


class Runs(NamedTuple):
    """How many studies to simulate for each number of subjects, and from which seed."""

    studies: int
    seed: int

    @classmethod
    def checked(cls, runs: Any, seed: Any, requirement: AnyRequirement) -> Runs | None:
        """What a user's arguments ask for; None for no simulation."""
        checked_seed = drawn_seed(seed)
        if not checks.whole("runs", runs):
            return None
        if chance_name(requirement) is None:
            raise InputError(
                f"runs={runs} adds subjects until simulated studies have the power, but a HalfWidth asks for "
                "none. Leave runs out, and see check_precision for how often the interval is that narrow."
            )
        return cls(checks.whole("runs", runs, 2, MAX_RUNS), checked_seed)


class SimulatedSize(NamedTuple):
    subjects: int
    simulated: SimulatedPower


def simulated_size(
    study: Study, requirement: AnyRequirement, by_formula: int, enrolment: Enrolment, runs: Runs
) -> SimulatedSize:
    """About as few subjects, from the formula's number on, as give the power in simulation."""
    power_with = functools.partial(simulated_power, study, requirement, runs)
    most = min(enrolment.most, _HOPELESS * by_formula)

    # Raise the subjects until they are enough.
    too_few = by_formula
    enough = by_formula
    power = power_with(enough)
    while power.observed < requirement.power:
        if enough >= most:
            remedy = "Raise max_subjects, or keep" if enough == enrolment.most else "Keep"
            raise InfeasibleError(
                f"power={requirement.power:g} is not reached in simulation: {enough:,} subjects have "
                f"{power.observed:.0%}, where the formula asks for {by_formula:,}. {remedy} more "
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

    return SimulatedSize(enough, as_simulated(power, runs, by_formula))


def as_simulated(power: Observed, runs: Runs, by_formula: int) -> SimulatedPower:
    """What a plan keeps of its simulation."""
    return SimulatedPower(
        power=power.observed,
        error=power.monte_carlo_error,
        runs=runs.studies,
        seed=runs.seed,
        before=by_formula,
    )


def _growth(requirement: AnyRequirement, observed: float) -> float:
    """The factor for the subjects. The effect, in standard errors, grows with their root."""
    from scipy.special import ndtri

    wanted_shift = requirement.test.critical + ndtri(requirement.power)
    reached_shift = requirement.test.critical + ndtri(observed)
    if reached_shift <= 0:
        return _MOST_GROWTH
    return float(np.clip((wanted_shift / reached_shift) ** 2, _LEAST_GROWTH, _MOST_GROWTH))


def simulated_power(study: Study, requirement: AnyRequirement, runs: Runs, subjects: int) -> Observed:
    """The share of simulated studies that meet the goal; for maximin, the lowest under any model."""
    model = study.enrolled(subjects).model
    powers = []
    for truth in model.models if isinstance(model, Maximin) else [model]:
        try:
            simulation = Simulation(study, subjects, truth, runs.seed)
            power = simulated_precision(simulation, PowerArguments.of(requirement), runs.studies).power
        except SolverError:  # hardly any fit succeeded
            power = None
        except InputError as error:
            raise type(error)(
                f"runs={runs.studies} cannot be used, since check_precision refuses this plan. "
                f"Leave runs out, and call it yourself. It says: {error}"
            ) from error
        powers.append(power or Observed(predicted=requirement.power, observed=0.0, monte_carlo_error=0.0))
    return min(powers, key=lambda power: power.observed)
