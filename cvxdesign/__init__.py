"""Certified optimal designs for repeated testing and longitudinal studies.

The public interface is `__all__`, `cvxdesign.plot`, the command line and the file formats.
Every other module is internal.
"""

from .errors import (
    DesignError,
    InfeasibleError,
    InputError,
    NotEstimableError,
    SolverError,
    VerificationError,
)
from .model.covariances import (
    AR1,
    CompoundSymmetry,
    ContinuousAR1,
    RandomCoefficients,
    RandomIntercept,
    RandomSlope,
)
from .model.curves import Emax, Exponential, Gompertz, Logistic
from .model.custom import Curve
from .model.groups import Groups
from .model.linear import Line, PiecewiseLinear, Polynomial, Ratio, Regressors, Unstructured
from .model.model import Model
from .model.priors import Normal, Uniform
from .model.several import Bayesian, Maximin
from .version import __version__ as __version__

__all__ = [
    "AR1",
    "Bayesian",
    "CompoundSymmetry",
    "ContinuousAR1",
    "Curve",
    "DesignError",
    "Emax",
    "Exponential",
    "Gompertz",
    "Groups",
    "InfeasibleError",
    "InputError",
    "Line",
    "Logistic",
    "Maximin",
    "Model",
    "Normal",
    "NotEstimableError",
    "PiecewiseLinear",
    "Polynomial",
    "RandomCoefficients",
    "RandomIntercept",
    "RandomSlope",
    "Ratio",
    "Regressors",
    "SolverError",
    "Uniform",
    "Unstructured",
    "VerificationError",
]
