"""The second table of `power.py`: each goal's formula against simulation, with and without missed visits."""

import collections
from unittest import mock

import numpy as np
from common import table
from scipy.special import logit

import cvxdesign as cd
from cvxdesign.simulation import check

RUNS = 3000
GOOD = 0.03  # the distance of the simulated power from the formula's
DOSES = ("low", "high")


def trials(attendance):
    """Trials with a control and two doses: the arm, the quantity that is compared, and the subjects."""
    presence = {"dropout": 0.15, "attendance": attendance}
    four = cd.Model(cd.Unstructured(), 4, cd.TotalCovariance([5, 6, 6.5, 7], 0.6, "ar1"), **presence)
    eight = cd.Model(cd.Unstructured(), 8, cd.TotalCovariance(6, 0.6), **presence)
    slopes = cd.Model(cd.Line(), 6, cd.RandomSlope.from_sd(1, 0.2, 0.1), 0.5, **presence)
    return [
        (four, "(3)", 36),
        (four, "(3)", 150),
        (eight, "(7)", 60),
        (slopes, ".slope", 24),
        (slopes, ".slope", 120),
    ]


def requests(targets, error):
    """Goals of about 80% power for targets with this standard error."""
    one = {"target": targets[0]}
    both = {"target": targets}
    return {
        "An effect": one | {"effect": 2.85 * error},
        "Non-inferiority": one | {"effect": cd.NonInferiority(3.35 * error, -0.5 * error)},
        "Equivalence": one | {"effect": cd.Equivalence(3.1 * error, 0.3 * error)},
        "Half-width": one | {"effect": cd.HalfWidth(2.1 * error)},
        "Assurance": one | {"effect": cd.Normal(3.3 * error, 1.2 * error)},
        "Two doses: each": both | {"effect": 3.1 * error},
        "Two doses: all": both | {"effect": 3.4 * error, "require": "all"},
        "Two doses: any": both | {"effect": 2.6 * error, "require": "any"},
        "Two doses: joint": both | {"effect": [2 * error, 3 * error], "require": "joint"},
    }


def once(refitted):
    """An effect only shifts the tests, so all goals on the same targets can share their simulated fits."""
    known = {}

    def shared(simulation, targets, *arguments):
        key = len(targets.tested)
        if key not in known:
            known[key] = refitted(simulation, targets, *arguments)
        return known[key]

    return shared


def outcome(plan, runs):
    """How far the simulation is from the formula, and whether there is a caution on anything but the size.

    For a half-width, that is the share by which the formula's is wider than the simulated mean.
    """
    simulated = cd.check_precision(plan, runs=runs, seed=0)
    difference = simulated.power.observed - simulated.power.predicted
    if simulated.half_width is not None:
        difference = simulated.half_width.predicted / simulated.half_width.observed - 1
    return difference, any("is wanted" not in caution for caution in plan.cautions)


def normal_outcomes(attendance, runs, most_trials):
    for arm, quantity, subjects in trials(attendance)[:most_trials]:
        model = cd.Groups(dict.fromkeys(["control", *DOSES], arm))
        targets = [f"{dose}{quantity} - control{quantity}" for dose in DOSES]
        design = cd.Problem(model).certify([1] * len(arm.times))
        (error,) = design.standard_errors(1, targets[0]).values()
        with mock.patch.object(check, "refitted", once(check.refitted)):
            for name, request in requests(targets, error / np.sqrt(subjects)).items():
                yield name, outcome(cd.sample_size(model, **request, subjects=subjects), runs)


def binary_outcomes(attendance, runs):
    curve = cd.Line(logit(0.3), 0)
    arm = cd.Model(curve, 4, cd.RandomIntercept(1), response=cd.Binary(), dropout=0.15, attendance=attendance)
    model = cd.Groups({"control": arm, "drug": arm})
    for effect in (0.5, cd.NonInferiority(0.5)):
        yield "Yes-or-no scores", outcome(cd.sample_size(model, "drug.slope - control.slope", effect), runs)


def main(quick):
    outcomes = collections.defaultdict(dict)
    for attendance in (0.8,) if quick else (1, 0.8):
        results = list(normal_outcomes(attendance, 3 if quick else RUNS, 1 if quick else None))
        if not quick:
            results += binary_outcomes(attendance, RUNS // 2)
        for name, each in results:
            outcomes[name].setdefault(attendance, []).append(each)
    rows = []
    for name, by_attendance in outcomes.items():
        differences, cautioned = np.concatenate(list(by_attendance.values())).T
        is_off = np.abs(differences) > GOOD
        ranges = []
        for attendance in (1, 0.8):
            points = [100 * difference for difference, _ in by_attendance.get(attendance, [(np.nan, 0)])]
            ranges.append(f"{min(points):+.1f} to {max(points):+.1f}")
        counts = [(~is_off).sum(), (~is_off * cautioned).sum(), is_off.sum(), (is_off * cautioned).sum()]
        rows.append([name, *ranges, *(f"{count:.0f}" for count in counts)])
    header = [
        "Goal",
        "Points off, all visits",
        "Points off, 20% missed",
        "Within 3 points",
        "... with a caution",
    ]
    table([*header, "Further off", "... with a caution"], rows)
