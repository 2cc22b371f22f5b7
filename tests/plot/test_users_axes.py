"""Every plot draws on axes that the user has set up, and keeps her scale and her ticks."""

import functools
import io
from pathlib import Path

import pytest

import cvxdesign as cd

Figure = pytest.importorskip("matplotlib.figure").Figure

PILOT = Path(__file__).parents[2] / "examples" / "data" / "orthodont.csv"
MODEL = cd.Model(cd.Line(0, 1), 3, cd.RandomIntercept(1), error_variance=1)
PROBLEM = cd.Problem(MODEL, 5)
BANK = cd.Problem(cd.Model(cd.Line(1, 1), 3, response=cd.ItemBank([1, 2, 3])), 4)


@functools.cache
def plots():
    whole = PROBLEM.solve_exact()
    comparison = cd.compare(PROBLEM, ["uniform", "newton"], seed=1)
    with pytest.warns(cd.FitWarning):
        pilot = cd.fit(PILOT, "line", "intercept")
    return [
        functools.partial(cd.plot.design, whole),
        functools.partial(cd.plot.design, BANK.solve_exact()),
        functools.partial(cd.plot.sensitivity, whole),
        functools.partial(cd.plot.sensitivity, PROBLEM.solve("newton")),
        functools.partial(cd.plot.sensitivity, BANK.certify([[1, 0, 0], [1, 1, 0], [1, 0, 0]])),
        functools.partial(cd.plot.power, whole, "slope", 0.1),
        functools.partial(cd.plot.power, whole, "slope", subjects=50),
        functools.partial(cd.plot.efficiency, PROBLEM, {"ours": whole}, "variance", [0.5, 2]),
        cd.Problem(MODEL, 1).allocate(10).plot,
        cd.plan_for_budget(MODEL, 60, subject_cost=5).plot,
        comparison.plot_convergence,
        comparison.plot_profile,
        pilot.plot,
    ]


# Matplotlib rightly warns that a log scale cannot show a bank's sensitivities below their limit.
@pytest.mark.filterwarnings("error", "ignore:Data has no positive values")
@pytest.mark.parametrize("drawn", [False, pytest.param(True, marks=pytest.mark.thorough)])
@pytest.mark.parametrize(
    "settings",
    [
        {"xscale": "log", "yscale": "log"},
        {"xticks": [1, 2], "xticklabels": ["a", "b"], "yticks": [0.5, 1]},
        pytest.param({"xscale": "symlog", "yscale": "symlog"}, marks=pytest.mark.thorough),
        pytest.param({"xscale": "log", "xticks": [1, 2], "yticks": []}, marks=pytest.mark.thorough),
    ],
)
def test_scales_and_ticks_stay(settings, drawn):
    def setup(axis):
        return axis.get_scale(), axis.get_major_locator(), axis.get_major_formatter()

    for plot in plots():
        ax = Figure().add_subplot()
        for name, value in settings.items():
            ax.set(**{name: value})
        before = setup(ax.xaxis), setup(ax.yaxis)
        assert plot(ax=ax) is ax and ax.has_data()
        if drawn:
            ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
        assert (setup(ax.xaxis), setup(ax.yaxis)) == before, plot
