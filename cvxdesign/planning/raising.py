"""More subjects, until simulated studies have the power that the formula promised."""

from __future__ import annotations

import numpy as np

from ..design.power import Wish
from ..errors import InfeasibleError, InputError, SolverError
from ..model.several import Maximin
from ..simulation.check import Observed, check_precision
from ..simulation.scores import drawn_seed
from .answers import Answer, Request, Simulated, under_split

#: One step multiplies the subjects by a factor between these.
_GROWTH = 1.03, 2.0
#: The search ends once a number that is too small lies within this factor of one that is enough.
_CLOSE = 1.05
#: If this many times the formula's subjects are not enough, the design is to blame.
_HOPELESS = 30


def raised(request: Request, wish: Wish, answer: Answer, runs: int, seed: int | None) -> Answer:
    """The answer with about as few more subjects as give the power in simulation."""
    from scipy.special import ndtri

    enrolment = request.costs.enrolment
    seed = drawn_seed(seed)
    most = min(enrolment.most, _HOPELESS * answer.subjects)
    short = answer.subjects
    enough = answer.subjects
    while (found := _power(request, wish, answer, enough, runs, seed)).observed < wish.power:
        if enough >= most:
            raise InfeasibleError(
                f"power={wish.power:g} is not reached in simulation: {enough:,} subjects have "
                f"{found.observed:.0%}, where the formula asks for {answer.subjects:,}. "
                + ("Raise max_subjects, or keep" if enough == enrolment.most else "Keep")
                + " more times with Bounds, so that the curve is better determined."
            )
        # The effect, in standard errors, grows with the root of the subjects.
        wanted, reached = (wish.test.critical + ndtri(power) for power in (wish.power, found.observed))
        growth = np.clip((wanted / reached) ** 2, *_GROWTH) if reached > 0 else _GROWTH[1]
        short = enough
        enough = min(enrolment.up(enough * growth), most)
    while enough > _CLOSE * short and (middle := enrolment.up((short + enough) / 2)) < enough:
        if (tried := _power(request, wish, answer, middle, runs, seed)).observed >= wish.power:
            enough = middle
            found = tried
        else:
            short = middle
    design = answer.design if enough == answer.subjects else under_split(request, answer.design, enough)
    simulated = Simulated(found.observed, found.monte_carlo_error, runs, seed, answer.subjects)
    return Answer(design, enough, answer.bound * answer.subjects / enough, answer.stopped, simulated)


def _power(request: Request, wish: Wish, answer: Answer, subjects: int, runs: int, seed: int) -> Observed:
    """The simulated power; for maximin, the lowest."""
    test = wish.test
    model = request.enrolled(subjects)
    found = []
    for truth in model.models if isinstance(model, Maximin) else [model]:
        try:
            power = check_precision(
                answer.design,
                subjects,
                target=test.target,
                effect=wish.effect,
                alpha=test.alpha,
                runs=runs,
                model=truth,
                seed=seed,
                test=test.kind,
                sides=test.sides,
            ).power
        except SolverError:  # hardly any fit succeeded
            power = None
        except InputError as error:
            raise type(error)(
                f"runs={runs} cannot be used, since check_precision refuses this plan. Leave runs out, and "
                f"call it yourself. It says: {error}"
            ) from error
        found.append(power or Observed(wish.power, 0.0, 0.0))
    return min(found, key=lambda power: power.observed)
