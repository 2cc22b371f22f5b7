"""The words in which study files and saved results state a problem.

An object is a table: `type` is the name of its class, and the other keys are its constructor's
arguments. A new curve, covariance, criterion or constraint is found by its base class.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from ...constraints import Constraint
from ...criteria.base import Criterion, OfMeans, OfTargets
from ...criteria.largest import LargestVariance
from ...model import bank  # noqa: F401  (A class is found only once its module is loaded.)
from ...model.clusters import Clusters
from ...model.covariance_base import Covariance, Matrix, Sum
from ...model.curves import MeanCurve
from ...model.custom import Curve, Tabulated
from ...model.groups import Groups
from ...model.known import Known
from ...model.model import Model
from ...model.priors import Distribution, Normal
from ...model.responses import Response
from ...model.several import Bayesian, Maximin
from ...model.targets import Gradients
from ...study.stated_goals import StatedGoal

#: These classes have a constructor but no word. The first two are only bases. A user's curve is stated as
#: `Tabulated`, a matrix by its rows, and a sum as the list of its terms.
_UNNAMED = (OfTargets, OfMeans, Curve, Matrix, Sum)


@functools.cache
def arguments(builder: Callable[..., Any]) -> dict[str, bool]:
    """The names of a constructor's arguments, and whether each is required."""
    parameters = inspect.signature(builder).parameters
    return {name: parameter.default is parameter.empty for name, parameter in parameters.items()}


def _has_word(kind: type) -> bool:
    """Whether a file may name this class: a public one of the package's own, which takes arguments."""
    is_ours = kind.__module__.startswith("cvxdesign.")
    is_public = not kind.__name__.startswith("_")
    return is_ours and is_public and kind not in _UNNAMED and len(arguments(kind)) > 0


def _types_below(base: type[object]) -> tuple[type, ...]:
    """All the classes below `base` that a file may name, in the order in which they are defined."""
    kinds: list[type] = []
    for kind in base.__subclasses__():
        if _has_word(kind):
            kinds.append(kind)
        kinds += _types_below(kind)
    return tuple(kinds)


#: For each role that an object can have in a problem, these are the classes that a file may name there.
TYPES: dict[str, tuple[type, ...]] = {
    "model": (Model, Groups, Bayesian, Maximin),
    "curve": _types_below(MeanCurve),
    "covariance": _types_below(Covariance),
    "response": _types_below(Response),
    "clusters": (Clusters,),
    "known": (Known,),
    "criterion": _types_below(Criterion),
    "constraint": _types_below(Constraint),
    "prior": _types_below(Distribution),
    "target": (Gradients,),
    "goal": (*_types_below(StatedGoal), Normal),
}
#: Only a saved result may hold these. Two stand in for a user's function, one is a plan's, and the last
#: stands for earlier data.
SAVED_ONLY = (Tabulated, Gradients, LargestVariance, Known)
#: These keys hold names. Keys that hold neither names nor objects hold numbers.
NAME_KEYS = (
    "names",
    "on",
    "shared",
    "label",
    "unit",
    "source",
    "outcome",
    "kind",
    "better",
    "scoring",
    "parameters",
)
#: These are the keys of a problem in a study file. What is known needs Python, so only saved results have it.
PROBLEM_KEYS = ("model", "items", "criterion", "constraints")
#: Groups, Bayesian and Maximin may hold these keys for all their members that leave them out.
INHERITED = tuple(arguments(Model))
#: These are the keys of the table `sample_size`, which are that function's arguments but the model and
#: `known`.
SAMPLE_SIZE_KEYS = (
    "target",
    "effect",
    "power",
    "alpha",
    "counts",
    "subjects",
    "test",
    "sides",
    "require",
    "adjust",
    "runs",
    "seed",
)


class ModelVariation(NamedTuple):
    """A way to make a list of models from one model, by varying some of its values."""

    key: str  # the key that holds those values
    builder: Callable[..., Any]


#: A study file may state these types by a variation. A saved result always lists their models.
VARIATIONS: dict[type, ModelVariation] = {
    Bayesian: ModelVariation("priors", Bayesian.from_prior),
    Maximin: ModelVariation("grid", Maximin.from_grid),
}
