"""The 70,080 settings of Table 1 in Freise, Holling and Schwabe's paper."""

import itertools
import random

import cvxdesign as cd

PLATEAUS, RATES, SHIFTS = (1.0, 3.0, 5.0, 10.0), (0.5, 1.0, 2.0), (-2.0, -1.0, 0.0, 1.0, 2.0)
CURVES = [
    (cd.Line, ()),
    *((cd.Exponential, (0.0, *rest)) for rest in itertools.product(PLATEAUS, RATES)),
    *((cd.Logistic, (0.0, *rest)) for rest in itertools.product(PLATEAUS, RATES, SHIFTS)),
]
COVARIANCES = (cd.CompoundSymmetry, cd.AR1)
VARIANCES = (*(k / 10 for k in range(21)), 2.5, 5.0, 10.0)
CORRELATIONS = tuple(k / 20 for k in range(20))


def settings():
    """Every setting, as (curve class, its parameters, covariance class, variance, rho)."""
    rest = list(itertools.product(COVARIANCES, VARIANCES, CORRELATIONS))
    return [(*curve, *covariance) for curve in CURVES for covariance in rest]


def sample(count, seed):
    """Some settings, drawn without replacement."""
    return random.Random(seed).sample(settings(), count)


def problem(setting, times=7, items=100):
    """One setting's problem."""
    curve, parameters, covariance, variance, rho = setting
    return cd.Problem(cd.Model(curve(*parameters), times, covariance(variance, rho)), items)
