"""A new curve or covariance is one class: it is fitted with no edit elsewhere."""

import shutil
import subprocess
import sys
from pathlib import Path

import cvxdesign as cd

CURVES = """

class Power(MeanCurve):
    def __init__(self, level, gain, power):
        self._values = self.level, self.gain, self.power = level, gain, power

    level: float
    gain: float
    power: float

    def _mean(self, t, level, gain, power):
        return level + gain * t**power

    def _columns(self, t, level, gain, power):
        return 1.0, t**power, gain * t**power * np.log(t)


class Root(Power):
    _linear = ("level", "gain")

    def _ranges(self, seen):
        return [SearchRange(self.power, 0.01, 5, ("it is a logarithm", "it rises too late"))]

    def _bends(self, seen, x):
        return x
"""
COVARIANCES = '''

class Decaying(ContinuousAR1):
    """The same as its base, under a name of its own."""

    _recipe = Recipe("decaying", ("time",))


class Recipeless(ContinuousAR1):
    """A class does not inherit the recipe of its base, so this one cannot be fitted."""
'''
SCRIPT = """
import numpy as np, cvxdesign as cd
from cvxdesign.model.covariances import Decaying
from cvxdesign.model.curves import Power

model = cd.Model(Power(1, 2, 0.5), [1, 2, 4, 7, 11], Decaying(1, 0.7), 0.3)
design = cd.Problem(model, 10).certify([2] * 5)
data = cd.simulate(design, 60, seed=0)
known = cd.fit(data, cd.Curve(lambda t, a, b, c: a + b * t**c, a=1, b=2, c=0.5), "car1")
for curve in ("power", "root", model.curve):
    fit = cd.fit(data, curve, "decaying")
    assert list(fit.estimates) == ["level", "gain", "power", "variance", "rho", "error_variance"]
    assert abs(fit.log_likelihood - known.log_likelihood) < 1e-6
    np.testing.assert_allclose([*fit.standard_errors.values()], [*known.standard_errors.values()], rtol=1e-3)
    assert type(fit.bayesian(samples=4).models[0].covariance) is Decaying
assert "'decaying'" in str(cd.check_precision(design, 60, runs=2, seed=0))

try:
    cd.fit(data, "power", "recipeless")
except cd.InputError as error:
    assert "is not known" in str(error)
else:
    raise AssertionError("A covariance without a recipe was fitted.")
"""


def test_new_curves_and_covariances_with_a_recipe_are_fitted_by_name(tmp_path):
    package = shutil.copytree(Path(cd.__file__).parent, tmp_path / "cvxdesign")
    for name, text in (("curves.py", CURVES), ("covariances.py", COVARIANCES)):
        with open(package / "model" / name, "a", encoding="utf-8") as file:
            file.write(text)
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
