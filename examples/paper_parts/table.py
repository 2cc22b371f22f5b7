"""The paper's Table 1, solved by `solve_many` and checked by the paper's own formulas."""

import csv
import dataclasses
import time

import numpy as np
from benchmarks import table1

import cvxdesign as cd

from .cases import ITEMS, optima, weights

TIMES = 7
#: The sample for --quick is a coarser grid, so that trends in each parameter can still be checked.
QUICK_PLATEAUS, QUICK_VARIANCES, QUICK_CORRELATIONS = (1, 10), (0, 0.1, 0.5, 1, 2, 10), (0, 0.3, 0.6, 0.95)


@dataclasses.dataclass
class Table:
    """The solved settings. Each array has the axes (curve, covariance, variance, rho) first."""

    curves: list  # (class, parameters)
    variances: list
    correlations: list
    weights: np.ndarray
    bound: np.ndarray  # the certificate's bound on the optimum's efficiency
    excess: np.ndarray  # how far the largest psi of Theorem 1 is above its weighted mean, as a share
    uniform: np.ndarray  # the efficiency of the uniform design
    seconds: float

    def rows_of(self, kind):
        """The positions of the curves of one class."""
        return [index for index, (curve, _) in enumerate(self.curves) if curve is kind]

    def summary(self):
        return (
            f"Table 1: {self.bound.size:,} of {len(table1.settings()):,} settings solved and certified in "
            f"{self.seconds:.1f} s, at J = {TIMES} and I = {ITEMS}.\n"
            f"Every efficiency bound is at least 1 - {1 - self.bound.min():.1e}."
        )

    def write(self, path):
        """Write one line for each setting, with its optimal weights."""
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            head = ["curve", "beta", "covariance", "variance", "rho", "uniform_efficiency"]
            writer.writerow(head + [f"w{j + 1}" for j in range(TIMES)])
            for index in np.ndindex(self.bound.shape):
                curve, parameters = self.curves[index[0]]
                writer.writerow(
                    [
                        curve.__name__,
                        " ".join(f"{value:g}" for value in parameters),
                        table1.COVARIANCES[index[1]].__name__,
                        self.variances[index[2]],
                        self.correlations[index[3]],
                        *(f"{value:.6f}" for value in (self.uniform[index], *self.weights[index].tolist())),
                    ]
                )


def information(jacobian, covariance, counts):
    """Lemma 1, for stacks of matrices and an error variance of one."""
    root = np.sqrt(counts)[..., None]
    middle = np.eye(counts.shape[-1]) + root * covariance * root.mT
    return (root * jacobian).mT @ np.linalg.solve(middle, root * jacobian)


def psi(jacobian, covariance, counts):
    """The psi of Theorem 1, for stacks of matrices and an error variance of one."""
    left = np.linalg.solve(np.eye(counts.shape[-1]) + covariance * counts[..., None, :], jacobian)
    return np.einsum(
        "...jk,...kj->...j", left, np.linalg.solve(information(jacobian, covariance, counts), left.mT)
    )


def _in_sample(setting):
    curve, parameters, _, variance, rho = setting
    plateau_kept = curve is cd.Line or parameters[1] in QUICK_PLATEAUS
    return plateau_kept and variance in QUICK_VARIANCES and rho in QUICK_CORRELATIONS


def solve(quick):
    """Solve every setting, or a sample of them."""
    settings = [setting for setting in table1.settings() if not quick or _in_sample(setting)]
    start = time.perf_counter()
    results = optima([table1.problem(setting, TIMES, ITEMS) for setting in settings])
    seconds = time.perf_counter() - start

    curves = list(dict.fromkeys(setting[:2] for setting in settings))
    variances, correlations = (sorted({setting[k] for setting in settings}) for k in (3, 4))
    shape = len(curves), len(table1.COVARIANCES), len(variances), len(correlations)
    shares = weights(results).reshape(*shape, TIMES)
    bound = np.reshape([result.certificate.efficiency_bound for result in results], shape)
    first_curve = results[: len(results) // len(curves)]
    covariance = np.array([result.problem.model.covariance_matrix() for result in first_curve])
    covariance = covariance.reshape(*shape[1:], TIMES, TIMES)

    excess, uniform = np.empty(shape), np.empty(shape)
    for index, (curve, parameters) in enumerate(curves):
        # D-efficiency and psi do not depend on the parametrisation, and orthonormal columns keep the digits.
        jacobian = np.linalg.qr(curve(*parameters).jacobian(range(TIMES)))[0]
        best = ITEMS * shares[index]
        gains = psi(jacobian, covariance, best)
        excess[index] = gains.max(axis=-1) / (shares[index] * gains).sum(axis=-1) - 1
        even, optimal = (
            np.linalg.slogdet(information(jacobian, covariance, counts))[1]
            for counts in (np.full(TIMES, ITEMS / TIMES), best)
        )
        uniform[index] = np.exp((even - optimal) / jacobian.shape[1])
    return Table(curves, variances, correlations, shares, bound, excess, uniform, seconds)
