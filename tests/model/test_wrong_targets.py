"""A variance parameter or a list, given as a target, is refused for what it is."""

import numpy as np
import pytest

import cvxdesign as cd

ARM = cd.Model(cd.Line(0, 1), 4, cd.AR1(0.5, 0.6), error_variance=1)
ARMS = cd.Groups({"a": ARM, "b": ARM})
USES = {
    "power": lambda design, target: design.power(target, 0.3, 50),
    "subjects": lambda design, target: design.subjects_for_power(target, 0.3),
    "effect": lambda design, target: design.detectable_effect(target, 50),
    "report": lambda design, target: design.report("never.html", target, 0.3),
    "plot": lambda design, target: cd.plot.power(design, target, 0.3),
    "simulation": lambda design, target: cd.check_precision(design, 50, target=target, effect=0.3, runs=10),
    "plan": lambda design, target: cd.plan_for_power(design.problem.model, target, 0.3, subject_cost=5),
    "criterion": lambda design, target: cd.Problem(design.problem.model, 4, cd.COptimal(target)).solve(),
}
TAKE_SEVERAL = ("report", "plot", "simulation", "plan")


@pytest.mark.parametrize("use", USES)
def test_each_use_of_a_target_names_the_cause(use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design = cd.Problem(ARM).certify([1, 1, 1, 1])
    for target in ["variance", "rho", "error_variance", "slope - rho", {"rho": 1}, lambda variance: variance]:
        with pytest.raises(cd.InputError, match=r"a variance parameter.*standard_errors\(.*variances=True"):
            USES[use](design, target)
    with pytest.raises(cd.InputError, match=r"'b\.rho' is .* a variance parameter"):
        USES[use](cd.Problem(ARMS).certify([1, 1, 1, 1]), "b.rho")
    names = ["intercept", "slope"]
    lists = [] if use in TAKE_SEVERAL else [names, tuple(names), np.array(names), [{"slope": 1}], np.eye(2)]
    for targets in ["intercept, slope", *lists]:
        with pytest.raises(cd.InputError, match="is a list of targets, where one is needed"):
            USES[use](design, targets)


def test_what_only_looks_like_them():
    curve = cd.Regressors([[1, 0], [1, 1]], ["rho", "a b"])
    design = cd.Problem(cd.Model(curve, 2, error_variance=1)).certify([1, 1])
    assert design.power("rho", 0.3, 50) == design.power([1, 0], 0.3, 50) > design.power("a b", 0.3, 50)
    with pytest.raises(cd.InputError, match=r"'rhombus' is not a parameter\."):
        design.power("rhombus", 0.3, 50)
