"""What a model implies for the data that a study will see.

Under a response, the curve is that of a subject whose random effects are zero. The rate in the population is
an average over all subjects. For a yes-or-no outcome it lies nearer to one half, and for counts it is higher.
"""

from __future__ import annotations

import numpy as np

from ..model.curves import nominal
from ..model.model import Model
from ..model.responses import Binary, Poisson, Response, items_of
from ..model.several import all_arms, scenarios_of
from ..support.checks import Array
from ..support.phrases import joined
from .arm_words import MOST_LISTED_TIMES, by_arm, named_times
from .study import Study

#: A mean score is an average over so many Gauss points of the abilities.
_NODES = 80


def is_plain(response: Response | None) -> bool:
    """Whether it is a yes-or-no outcome or a count without any parameters of items."""
    return response in (Binary(), Poisson())


def population_means(model: Model, shift: float = 0) -> Array:
    """At each time, with the curve raised by `shift`: the mean score, or under a bank the mean ability."""
    from scipy.special import expit

    means = model.curve.mean(model.times) + shift
    if not isinstance(model.response, Binary | Poisson):
        return means
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    weights = weights / weights.sum()
    items = items_of(model.response, len(means))
    abilities = means[:, None] + np.sqrt(np.diag(model.covariance_matrix()))[:, None] * nodes
    if isinstance(model.response, Poisson):
        return np.exp(abilities - items.difficulty) @ weights
    chances = expit(items.discrimination * (abilities - items.difficulty))
    return (items.guessing + (1 - items.guessing) * chances) @ weights


def on_expected_values(study: Study, occasions: Array, unit: str | None) -> str | None:
    """A sentence on those means at these positions among the times. A list of models has none."""
    if len(scenarios_of(study.model).scenarios) > 1:
        return None
    if len(occasions) > MOST_LISTED_TIMES:
        occasions = occasions[[0, -1]]

    arms = all_arms(study.model)
    are_level = all(len(set(_means_in_words(arm, occasions))) == 1 for arm in arms)
    shown = occasions[:1] if are_level else occasions

    def values_in(arm: Model) -> str:
        return joined(_means_in_words(arm, shown))

    values = by_arm(study.model, values_in)
    if len(arms) > 1 and len(set(map(values_in, arms))) == 1:
        values += " in each arm"
    when = named_times(study.model.times[occasions], unit)
    return f"At {when}, the expected {_name_of_mean(arms[0].response)} is {values}."


def _means_in_words(arm: Model, occasions: Array) -> list[str]:
    if not nominal(arm.curve):
        return ["not stated"]
    form = ".1%" if isinstance(arm.response, Binary) else ".3g"
    return [format(mean, form) for mean in population_means(arm)[occasions]]


def _name_of_mean(response: Response | None) -> str:
    if response is None:
        return "mean"
    if isinstance(response, Binary):
        return "rate in the population"
    return "mean count in the population" if isinstance(response, Poisson) else "mean ability in logits"
