"""Sample sizes with clusters under the t test, against simulation."""

import numpy as np
from common import start, table

import cvxdesign as cd

RUNS = 1000
GOOD = 0.03  # the distance of the simulated power from the formula's
SLOPES = "b.slope - a.slope"
LINES = cd.RandomSlope.from_sd(2, 0.4, -0.3)
BETWEEN = cd.RandomSlope.from_sd(0.8, 0.15, 0.2)


def growth(clusters, **presence):
    return cd.Model(cd.Line(), 4, LINES, 2.25, clusters=clusters, **presence)


def one_score(clusters):
    return cd.Model(cd.Unstructured(), [0], cd.TotalCovariance(10, 0), clusters=clusters)


def by_icc(curve):
    return cd.Model(curve, 3, cd.TotalCovariance(10, 0.6), dropout=0.15, clusters=cd.Clusters(15, icc=0.05))


#: Each trial has its two arms, its target, and the subjects for each of its clusters.
TRIALS = {
    "One score, clusters of 20": (*[one_score(cd.Clusters(20, icc=0.05))] * 2, "b(0) - a(0)", 20),
    "The last of three visits, clusters of 15": (*[by_icc(cd.Unstructured())] * 2, "b(2) - a(2)", 15),
    "Slopes under that covariance": (*[by_icc(cd.Line())] * 2, SLOPES, 15),
    "Random slopes, clusters of 12": (*[growth(cd.Clusters(12, BETWEEN))] * 2, SLOPES, 12),
    "... with dropout and missed visits": (
        *[growth(cd.Clusters(12, BETWEEN), dropout=0.25, attendance=0.85)] * 2,
        SLOPES,
        12,
    ),
    "Random slopes, clusters of 4 and 24": (*[growth(cd.Clusters([4, 24], BETWEEN))] * 2, SLOPES, 14),
    "Random slopes, clusters of 8 in one arm": (growth(None), growth(cd.Clusters(8, BETWEEN)), SLOPES, 16),
}


def outcome(model, target, subjects, runs):
    """At the effect that has 80% power: the simulated power less that, and whether there is a caution."""
    design = cd.Problem(model).certify([1] * len(model.times))
    effect = design.detectable_effect(target, subjects, test="t")
    plan = cd.sample_size(model, target, effect, power=0.79, subjects=subjects)
    power = cd.check_precision(plan, runs=runs, seed=0).power
    return power.observed - power.predicted, bool(plan.cautions)


def main():
    quick = start(__doc__)
    counts = (8,) if quick else (8, 12, 20, 60)
    rows = []
    for name, (control, treated, target, per_cluster) in list(TRIALS.items())[: 2 if quick else None]:
        model = cd.Groups({"a": control, "b": treated})
        outcomes = [outcome(model, target, count * per_cluster, 3 if quick else RUNS) for count in counts]
        cells = [f"{100 * off:+.1f}{' (caution)' if cautioned else ''}" for off, cautioned in outcomes]
        silent = sum(np.abs(off) > GOOD and not cautioned for off, cautioned in outcomes)
        rows.append([name, *cells, silent])
    table(["Points off", *(f"{count} clusters" for count in counts), "Over 3, without a caution"], rows)


if __name__ == "__main__":
    main()
