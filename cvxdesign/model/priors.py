"""Priors on parameters, turned into lists of models."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, number, show
from ..support.immutable import Value
from .arms import check_size
from .model import Scenario, arms_of

MAX_GAUSS_NODES = 100
#: With more continuous parameters than this, Sobol points replace the Gauss product rule.
MAX_GAUSS_DIMENSIONS = 4


class Distribution(Value):
    """The base of continuous priors on one parameter."""

    def _gauss(self, nodes: int) -> tuple[Array, Array]:
        raise NotImplementedError

    def _quantiles(self, shares: Array) -> Array:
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
    smooth = {name: prior for name, prior in priors.items() if isinstance(prior, Distribution)}
    for name, prior in priors.items():
        if hasattr(prior, "rvs"):
            raise InputError(
                f"priors[{name!r}] is a SciPy distribution. Give Normal, Uniform, or a list of values."
            )
    # Each axis is a list of (changes, weight); the models are the axes' product.
    axes = [
        [({name: value}, 1.0) for value in np.atleast_1d(checks.array(name, grid, 0, 1)).tolist()]
        for name, grid in priors.items()
        if name not in smooth
    ]
    if smooth and (samples is not None or len(smooth) > MAX_GAUSS_DIMENSIONS):
        count = 1024 if samples is None else checks.whole("samples", samples, 1, checks.MAX_MODELS)
        axes.append([(point, 1.0) for point in _sobol(smooth, count, checks.whole("seed", seed))])
    else:
        for name, prior in smooth.items():
            axes.append([({name: float(x)}, float(w)) for x, w in zip(*prior._gauss(nodes), strict=True)])
    total = math.prod(map(len, axes))
    if total > checks.MAX_MODELS:
        raise InputError(
            f"priors gives {total:,} models; the limit is {checks.MAX_MODELS:,}. "
            "Use fewer nodes or grid values, or Sobol points with samples=1024."
        )
    check_size(total, len(model.times), *arms_of(model).shape)
    models = []
    weights = []
    for point in itertools.product(*axes):
        changes = {name: value for part, _ in point for name, value in part.items()}
        try:
            models.append(model.replace(changes))
        except InputError as error:
            if "out of range" not in str(error) and "not positive" not in str(error):
                raise
            node = ", ".join(f"{name}={value:.6g}" for name, value in changes.items())
            raise InputError(
                f"priors has a node outside a parameter's range, at {node}: {error} "
                "Narrow the prior, use fewer nodes, or use a Uniform prior inside the range."
            ) from None
        weights.append(math.prod(weight for _, weight in point))
    return models, weights


def _sobol(priors: Mapping[str, Distribution], count: int, seed: int) -> list[dict[str, float]]:
    from scipy.stats import qmc

    cube = qmc.Sobol(len(priors), seed=seed).random_base2(math.ceil(math.log2(count)))[:count]
    columns = [prior._quantiles(column) for prior, column in zip(priors.values(), cube.T, strict=True)]
    return [dict(zip(priors, row, strict=True)) for row in np.column_stack(columns).tolist()]
