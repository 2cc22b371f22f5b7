"""Priors on parameters, turned into lists of models.

Each prior becomes an axis of weighted nodes: its listed values, or the nodes of a Gauss rule. Sobol points
make one axis for all continuous priors together. The priors are independent, so there is a model for each
combination of one node from every axis, and its weight is the product of theirs.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, number, show
from ..support.immutable import Value
from .arms import check_size
from .model import Scenario, arms_of

#: A Gauss rule may have at most this many nodes for one parameter.
MAX_GAUSS_NODES = 100
#: With more continuous parameters than this, Sobol points replace the Gauss product rule.
MAX_GAUSS_DIMENSIONS = 4
#: So many Sobol points are used by default. They are balanced best in a number that is a power of two.
_DEFAULT_SAMPLES = 1024


class _PriorNode(NamedTuple):
    """Values for some of the parameters, and their weight."""

    changes: dict[str, float]
    weight: float


class Distribution(Value):
    """The base of continuous priors on one parameter."""

    def _gauss(self, nodes: int) -> tuple[Array, Array]:
        """The points and weights of the Gauss rule with so many nodes. The weights need not add up to 1."""
        raise NotImplementedError

    def _quantiles(self, shares: Array) -> Array:
        """The values below which these shares of the prior lie."""
        raise NotImplementedError


class Normal(Distribution):
    """A normal prior with this `mean` and standard deviation `sd`."""

    mean: float
    sd: float

    def __init__(self, mean: float, sd: float) -> None:
        self.mean = number("mean", mean)
        self.sd = checks.positive("sd", sd)

    def _gauss(self, nodes: int) -> tuple[Array, Array]:
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
        return self.mean + self.sd * points, weights

    def _quantiles(self, shares: Array) -> Array:
        from scipy.special import ndtri

        return self.mean + self.sd * ndtri(shares)


class Uniform(Distribution):
    """A uniform prior from `lower` to `upper`."""

    lower: float
    upper: float

    def __init__(self, lower: float, upper: float) -> None:
        lower = number("lower", lower)
        upper = number("upper", upper)
        if lower >= upper:
            raise InputError(f"lower={lower:g} is not below upper={upper:g}. Give the smaller end first.")
        self.lower = lower
        self.upper = upper

    def _gauss(self, nodes: int) -> tuple[Array, Array]:
        points, weights = np.polynomial.legendre.leggauss(nodes)
        return self._quantiles((points + 1) / 2), weights

    def _quantiles(self, shares: Array) -> Array:
        return self.lower + (self.upper - self.lower) * shares


def expand(
    model: Scenario, priors: Mapping[str, Any], nodes: int, samples: int | None, seed: int
) -> tuple[list[Scenario], list[float]]:
    """The models at the nodes of independent priors, and their weights."""
    if not isinstance(model, Scenario):
        raise InputError(f"model={show(model)} cannot take a prior. Give a Model or Groups.")
    if not isinstance(priors, Mapping) or not priors:
        raise InputError(f"priors={show(priors)} names no parameter. Give, say, {{'rate': Normal(1, 0.2)}}.")
    nodes = checks.whole("nodes", nodes, 1, MAX_GAUSS_NODES)
    for name, prior in priors.items():
        if hasattr(prior, "rvs"):
            raise InputError(
                f"priors[{name!r}] is a SciPy distribution. Give Normal, Uniform, or a list of values."
            )
    axes = _axes(priors, nodes, samples, seed)
    total = math.prod(map(len, axes))
    if total > checks.MAX_MODELS:
        raise InputError(
            f"priors gives {total:,} models; the limit is {checks.MAX_MODELS:,}. "
            f"Use fewer nodes or grid values, or Sobol points with samples={_DEFAULT_SAMPLES}."
        )
    check_size(total, len(model.times), *arms_of(model).shape)
    models = []
    weights = []
    for combination in itertools.product(*axes):
        models.append(_model_at(model, combination))
        weights.append(math.prod(node.weight for node in combination))
    return models, weights


def _axes(priors: Mapping[str, Any], nodes: int, samples: int | None, seed: int) -> list[list[_PriorNode]]:
    """The axes of the listed values, and then those of the continuous priors."""
    continuous = {name: prior for name, prior in priors.items() if isinstance(prior, Distribution)}
    axes = [_listed_axis(name, values) for name, values in priors.items() if name not in continuous]
    if continuous and (samples is not None or len(continuous) > MAX_GAUSS_DIMENSIONS):
        count = (
            _DEFAULT_SAMPLES if samples is None else checks.whole("samples", samples, 1, checks.MAX_MODELS)
        )
        axes.append(_sobol_axis(continuous, count, checks.whole("seed", seed)))
    else:
        axes.extend(_gauss_axis(name, prior, nodes) for name, prior in continuous.items())
    return axes


def _listed_axis(name: str, values: Any) -> list[_PriorNode]:
    listed = np.atleast_1d(checks.array(name, values, 0, 1))
    return [_PriorNode({name: value}, 1.0) for value in listed.tolist()]


def _gauss_axis(name: str, prior: Distribution, nodes: int) -> list[_PriorNode]:
    points, weights = prior._gauss(nodes)
    return [
        _PriorNode({name: float(point)}, float(weight)) for point, weight in zip(points, weights, strict=True)
    ]


def _sobol_axis(priors: Mapping[str, Distribution], count: int, seed: int) -> list[_PriorNode]:
    from scipy.stats import qmc

    # SciPy warns unless it draws a power of two, so the next one is drawn and cut short.
    exponent = math.ceil(math.log2(count))
    cube = qmc.Sobol(len(priors), seed=seed).random_base2(exponent)[:count]
    columns = [prior._quantiles(shares) for prior, shares in zip(priors.values(), cube.T, strict=True)]
    return [_PriorNode(dict(zip(priors, row, strict=True)), 1.0) for row in np.column_stack(columns).tolist()]


def _model_at(model: Scenario, combination: Sequence[_PriorNode]) -> Scenario:
    """The model with the values of these nodes. If one is outside its range, the error blames the prior."""
    changes = {name: value for node in combination for name, value in node.changes.items()}
    try:
        return model.replace(changes)
    except InputError as error:
        if "out of range" not in str(error) and "not positive" not in str(error):
            raise
        values = ", ".join(f"{name}={value:.6g}" for name, value in changes.items())
        raise InputError(
            f"priors has a node outside a parameter's range, at {values}: {error} "
            "Narrow the prior, use fewer nodes, or use a Uniform prior inside the range."
        ) from None
