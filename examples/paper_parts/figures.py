"""The paper's twelve figures, redrawn from their captions with the same line styles and shades."""

import itertools

import numpy as np
from matplotlib.figure import Figure

import cvxdesign as cd

from . import cases
from .cases import ITEMS, efficiencies, optima, weights

#: The paper names these variance ratios for Figures 7 to 12. It names no correlations, so those are ours.
VARIANCES, CORRELATIONS = (0.1, 0.5, 1, 2), (0, 0.5, 0.9)
RATIO_STYLES = dict(zip(cases.RATIO_CORRELATIONS, ("--", "-", ":", "-."), strict=True))
A_LABEL, RHO_LABEL = r"$a = I\tau^2$", r"$\rho$"


def _panels(count=1):
    figure = Figure(figsize=(4.8 * count + 0.6, 3.7), layout="constrained")
    return figure, figure.subplots(1, count, sharey=True)


def _mark(ax, level):
    ax.axhline(level, color="0.55", linestyle="--", linewidth=0.8, zorder=0)


def _beta(parameters):
    return r"$\beta$ = (" + ", ".join(f"{value:g}" for value in parameters) + ")"


def _ratios(points, largest):
    """Values of a from 0 up, closest together near 0, where the curves bend."""
    return largest * np.linspace(0, 1, points) ** 2


def mean_curves(points):
    """Exponential and logistic mean curves."""
    figure, axes = _panels(2)
    times = np.linspace(0, 6, points)
    shown = {
        cd.Exponential: [(0, 1, 1), (0.5, 1, 1), (0, 1, 0.5), (0, 0.5, 0.5)],
        cd.Logistic: [(0, 1, 1, 0), (0.5, 1, 1, 0), (0, 1, 1, -1), (0, 0.5, 0.5, -1)],
    }
    for ax, (curve, betas) in zip(axes, shown.items(), strict=True):
        for beta, style in zip(betas, ("-", "--", ":", "-."), strict=True):
            ax.plot(times, curve(*beta).mean(times), "k" + style, label=_beta(beta))
        ax.set(title=curve.__name__, xlabel="time")
        ax.legend(frameon=False, loc="lower right", fontsize="small")
    axes[0].set_ylabel("mean score")
    return figure


def saturated_weight(points):
    """The first time's optimal weight at J = p = 3 under AR(1)."""
    figure, ax = _panels()
    grid = 1 - np.linspace(1, 0, points) ** 2  # the weight turns sharply near rho = 1
    for a, style in zip(cases.SATURATED_RATIOS, ("--", "-", "-."), strict=True):
        first = weights(optima([cases.saturated(a, rho) for rho in grid]))[:, 0]
        ax.plot(grid, first, "k" + style, label=f"$a$ = {a}")
    _mark(ax, 1 / 3)
    ax.set(xlabel=RHO_LABEL, ylabel="$w_1^*$")
    ax.legend(frameon=False)
    return figure


def ratio_weight(points):
    """The second time's optimal weight in the ratio model."""
    figure, ax = _panels()
    grid = _ratios(points, 50)
    for rho, style in RATIO_STYLES.items():
        second = weights(optima([cases.ratio(a, rho) for a in grid]))[:, 1]
        ax.plot(grid, second, "k" + style, label=rf"$\rho$ = {rho}")
    ax.set(xlabel=A_LABEL, ylabel="$w^*$", ylim=(0.48, 1.02))
    ax.legend(frameon=False, ncols=2, loc="upper right")
    return figure


def ratio_efficiency(points):
    """Efficiency of the one-point and the uniform design in the ratio model."""
    figure, axes = _panels(2)
    grid = _ratios(points, 50)
    for rho, style in RATIO_STYLES.items():
        best = optima([cases.ratio(a, rho) for a in grid])
        for ax, shares in zip(axes, ([0, 1], [1, 1]), strict=True):
            ax.plot(grid, efficiencies(best, shares), "k" + style, label=rf"$\rho$ = {rho}")
    axes[0].set(title="Minimally supported, $w = 1$", xlabel=A_LABEL, ylabel="efficiency", ylim=(0, 1.03))
    axes[1].set(title="Uniform, $w = 1/2$", xlabel=A_LABEL)
    axes[1].legend(frameon=False, loc="lower right")
    return figure


def line_weight(points):
    """The first time's optimal weight for a straight line at J = 3."""
    figure, ax = _panels()
    grid = _ratios(points, 50)
    ax.plot(grid, weights(optima([cases.line(a) for a in grid]))[:, 0], "k-")
    _mark(ax, (10 - np.sqrt(10)) / 18)
    ax.set(xlabel=A_LABEL, ylabel="$w_1^*$", ylim=(0.36, 0.51))
    return figure


def line_efficiency(points):
    """Efficiency of the two-point and the uniform design for a straight line at J = 3."""
    figure, ax = _panels()
    grid = _ratios(points, 50)
    best = optima([cases.line(a) for a in grid])
    ax.plot(grid, efficiencies(best, [1, 0, 1]), "k-", label="minimally supported, $w_1 = 1/2$")
    ax.plot(grid, efficiencies(best, [1, 1, 1]), "k--", label="uniform, $w_1 = 1/3$")
    ax.set(xlabel=A_LABEL, ylabel="efficiency")
    ax.legend(frameon=False, loc="center right")
    return figure


def _seven(curve, covariance, variance, rho):
    return cd.Problem(cd.Model(curve, 7, covariance(variance, rho)), ITEMS)


def _weight_grids(curve, *betas):
    """For each beta, a grid of panels: the optimal weights by variance ratio (rows) and rho (columns)."""
    figure = Figure(figsize=(6 * len(betas), 6.4), layout="constrained")
    shades = {cd.CompoundSymmetry: ("black", "compound symmetry"), cd.AR1: ("0.65", "AR(1)")}
    for part, beta in zip(figure.subfigures(1, len(betas), squeeze=False)[0], betas, strict=True):
        axes = part.subplots(len(VARIANCES), len(CORRELATIONS), sharex=True, sharey=True)
        cells = list(itertools.product(VARIANCES, CORRELATIONS))
        for offset, (covariance, (shade, label)) in zip((-0.19, 0.19), shades.items(), strict=True):
            best = optima([_seven(curve(*beta), covariance, *cell) for cell in cells])
            for ax, result in zip(axes.flat, best, strict=True):
                ax.bar(result.times + offset, result.weights, width=0.38, color=shade, label=label)
        for ax, (variance, rho) in zip(axes.flat, cells, strict=True):
            _mark(ax, 1 / 7)
            ax.text(
                0.5,
                0.95,
                rf"$\tau^2$ = {variance}, $\rho$ = {rho}",
                transform=ax.transAxes,
                ha="center",
                va="top",
            )
            ax.set(xticks=range(7), ylim=(0, 0.63 if curve is cd.Line else 0.48))
        for ax in axes[:, 0]:
            ax.set_ylabel("$w_j^*$")
        for ax in axes[-1]:
            ax.set_xlabel("time")
        part.suptitle(f"{curve.__name__}, {_beta(beta)}" if beta else "Straight line")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def line_weights(points):
    """Optimal weights for a straight line at J = 7."""
    return _weight_grids(cd.Line, ())


def exponential_weights(points):
    """Optimal weights for the exponential curve at J = 7."""
    return _weight_grids(cd.Exponential, (0, 1, 1))


def logistic_weights(points):
    """Optimal weights for the logistic curve at J = 7."""
    return _weight_grids(cd.Logistic, (0, 1, 1, 0))


def exponential_slopes(points):
    """Optimal weights for a slow and a fast exponential curve."""
    return _weight_grids(cd.Exponential, (0, 1, 0.5), (0, 1, 2))


def logistic_slopes(points):
    """Optimal weights for a slow and a fast logistic curve."""
    return _weight_grids(cd.Logistic, (0, 1, 0.5, 0), (0, 1, 2, 0))


def uniform_efficiency(points):
    """Efficiency of the uniform design at J = 7."""
    figure, axes = _panels(2)
    grid = np.linspace(0, 0.95, points // 4)
    shown = [(cd.Exponential, (0, 1, 1)), (cd.Logistic, (0, 1, 1, 0))]
    for ax, (curve, beta) in zip(axes, shown, strict=True):
        for variance, shade in zip(VARIANCES, ("0", "0.35", "0.55", "0.75"), strict=True):
            for covariance, style, name in ((cd.CompoundSymmetry, "-", "CS"), (cd.AR1, "--", "AR(1)")):
                best = optima([_seven(curve(*beta), covariance, variance, rho) for rho in grid])
                label = rf"$\tau^2$ = {variance}, {name}"
                ax.plot(grid, efficiencies(best, np.ones(7)), style, color=shade, label=label)
        ax.set(title=f"{curve.__name__}, {_beta(beta)}", xlabel=RHO_LABEL)
    axes[0].set_ylabel("efficiency of the uniform design")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


#: In the paper's order. Each takes the number of points on a curve, and its docstring is its caption.
FIGURES = (
    mean_curves,
    saturated_weight,
    ratio_weight,
    ratio_efficiency,
    line_weight,
    line_efficiency,
    line_weights,
    exponential_weights,
    logistic_weights,
    exponential_slopes,
    logistic_slopes,
    uniform_efficiency,
)


def draw_all(folder, quick):
    """Write each figure into `folder`, and yield its path and caption."""
    for number, draw in enumerate(FIGURES, start=1):
        path = folder / f"figure-{number:02}.png"
        draw(21 if quick else 201).savefig(path, dpi=60 if quick else 150)
        yield path, draw.__doc__
