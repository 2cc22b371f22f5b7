"""Certified optimal designs for repeated testing and longitudinal studies.

The public interface is `__all__`, `cvxdesign.plot`, the command line and the file formats.
Every other module is internal.
"""

from . import plot as plot
from .api.allocation import Allocation
from .api.opening import load, read_study, verify
from .api.plan import Plan
from .api.planning import plan_for_budget, plan_for_power
from .api.problem import Problem
from .api.result import Result
from .api.sample_size import sample_size
from .api.sweep import solve_many
from .constraints import Bounds, Budget, LinearConstraint, MaxVisits, MinGap, MinPerVisit, MultipleOf
from .criteria.determinant import DOptimal
from .criteria.eigenvalue import EOptimal
from .criteria.largest import GOptimal
from .criteria.trace import AOptimal, COptimal, IOptimal
from .design.certificate import Certificate
from .errors import (
    DesignError,
    DesignWarning,
    InfeasibleError,
    InputError,
    NotEstimableError,
    SolverError,
    VerificationError,
)
from .fitting.diagnostics import FitWarning
from .fitting.fit import fit
from .fitting.fitted import Fit
from .heuristics.compare import compare
from .heuristics.comparison import Comparison
from .model.bank import ItemBank
from .model.clusters import Clusters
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
from .model.responses import Binary, Poisson
from .model.several import Bayesian, Maximin
from .model.total_covariance import TotalCovariance
from .simulation.check import check_precision
from .simulation.findings import PrecisionCheck
from .simulation.simulation import simulate
from .study.stated_goals import Equivalence, HalfWidth, NonInferiority
from .version import __version__ as __version__

__all__ = [
    "AR1",
    "AOptimal",
    "Allocation",
    "Bayesian",
    "Binary",
    "Bounds",
    "Budget",
    "COptimal",
    "Certificate",
    "Clusters",
    "Comparison",
    "CompoundSymmetry",
    "ContinuousAR1",
    "Curve",
    "DOptimal",
    "DesignError",
    "DesignWarning",
    "EOptimal",
    "Emax",
    "Equivalence",
    "Exponential",
    "Fit",
    "FitWarning",
    "GOptimal",
    "Gompertz",
    "Groups",
    "HalfWidth",
    "IOptimal",
    "InfeasibleError",
    "InputError",
    "ItemBank",
    "Line",
    "LinearConstraint",
    "Logistic",
    "MaxVisits",
    "Maximin",
    "MinGap",
    "MinPerVisit",
    "Model",
    "MultipleOf",
    "NonInferiority",
    "Normal",
    "NotEstimableError",
    "PiecewiseLinear",
    "Plan",
    "Poisson",
    "Polynomial",
    "PrecisionCheck",
    "Problem",
    "RandomCoefficients",
    "RandomIntercept",
    "RandomSlope",
    "Ratio",
    "Regressors",
    "Result",
    "SolverError",
    "TotalCovariance",
    "Uniform",
    "Unstructured",
    "VerificationError",
    "check_precision",
    "compare",
    "fit",
    "load",
    "plan_for_budget",
    "plan_for_power",
    "read_study",
    "sample_size",
    "simulate",
    "solve_many",
    "verify",
]
