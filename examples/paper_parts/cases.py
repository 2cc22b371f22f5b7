"""The small problems of the paper's Section 4, in terms of a = I·tau² and the correlation rho."""

import numpy as np

import cvxdesign as cd

ITEMS = 100
#: The values of a in Figure 2, and those of rho in Figures 3 and 4.
SATURATED_RATIOS = (50, 100, 200)
RATIO_CORRELATIONS = (0.25, 0.5, 0.8, 0.99)


def saturated(a, rho):
    """Three times and three parameters, under AR(1)."""
    return cd.Problem(cd.Model(cd.Unstructured(), 3, cd.AR1(a / ITEMS, rho)), ITEMS)


def ratio(a, rho):
    """A line through the origin, observed at the times 0 and 1."""
    return cd.Problem(cd.Model(cd.Ratio(), 2, cd.AR1(a / ITEMS, rho)), ITEMS)


def line(a):
    """A straight line at three times, with uncorrelated random effects."""
    return cd.Problem(cd.Model(cd.Line(), 3, cd.AR1(a / ITEMS, 0)), ITEMS)


def optima(problems):
    """Each problem's optimum. Nothing is drawn or claimed from a design that is not certified."""
    results = cd.solve_many(problems)
    for result in results:
        if isinstance(result, cd.DesignError):
            raise result
        if result.status != "optimal":
            raise cd.SolverError(f"No certified optimum was found for {result.problem!r}.")
    return results


def weights(results):
    """The weights of some results, one row each."""
    return np.array([result.weights for result in results])


def efficiencies(results, shares):
    """The D-efficiency, against each result, of the design that splits the items by `shares`."""
    found = []
    for best in results:
        information = best.problem.model.information(best.problem.items * np.divide(shares, np.sum(shares)))
        found.append(np.exp((np.linalg.slogdet(information)[1] - best.value) / len(information)))
    return np.array(found)
