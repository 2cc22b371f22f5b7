"""Does a plan have the power that it claims, or else a caution? Seeded grids, against simulation."""

import itertools

import goals
import numpy as np
from common import start, table

import cvxdesign as cd

TIMES = np.array([0, 1, 2, 4, 6, 8, 10.0])
COSTS = {"subject_cost": 40, "visit_cost": 10, "item_cost": 2, "constraints": cd.Bounds(upper=10)}
#: For each curve, how to build it from a gain and a speed, and the parameter that is tested.
CURVES = {
    "Line": (lambda gain, speed: cd.Line(0, gain / 10), "slope"),
    "Exponential": (lambda gain, speed: cd.Exponential(0, gain, 0.4 * speed), "plateau"),
    "Emax": (lambda gain, speed: cd.Emax(0, gain, 2 / speed), "emax"),
    "Logistic": (lambda gain, speed: cd.Logistic(0, gain, speed, -4 * speed), "upper"),
}
SIZES = (12, 30, 70, 160, 380)
GOOD = 0.05  # the distance of the simulated power from the claim


def study(name, arms, size, rng):
    """A model, a target, and an effect for which about `size` subjects are needed."""
    curve, parameter = CURVES[name]
    gain, speed = np.exp(rng.uniform(np.log(1.5), np.log(10))), rng.uniform(0.7, 1.4)
    covariance = [cd.RandomIntercept(1), cd.CompoundSymmetry(1, 0.8), cd.ContinuousAR1(1, 0.9)][
        rng.integers(3)
    ]
    retention = np.linspace(1, rng.choice([1, 0.8]), len(TIMES))
    models = [cd.Model(curve(gain * more, speed), TIMES, covariance, 1, retention) for more in (1, 1.2)]
    model = models[0] if arms == 1 else cd.Groups(dict(zip("ab", models, strict=True)))
    target = parameter if arms == 1 else f"b.{parameter} - a.{parameter}"
    usual = cd.Problem(model, 20, cd.COptimal(target)).solve("newton")
    return model, target, float(f"{usual.detectable_effect(target, size):.3g}")


def plans(sizes, seed=0):
    rng = np.random.default_rng(seed)
    for name, arms, size in itertools.product(CURVES, (1, 2), sizes):
        model, target, effect = study(name, arms, size, rng)
        yield name, arms, cd.plan_for_power(model, target, effect, **COSTS)


def main():
    quick = start(__doc__)
    runs, found = 4 if quick else 1000, []
    for name, _, plan in itertools.islice(plans(SIZES[2:3] if quick else SIZES), 3 if quick else None):
        simulated = cd.check_precision(plan, runs=runs, seed=0).power.observed
        found.append((name, plan.subjects, abs(simulated - plan.power) <= GOOD, bool(plan.cautions)))
    rows = []
    for name in [*dict.fromkeys(each[0] for each in found), "All"]:
        _, sizes, good, warned = map(
            np.array, zip(*(each for each in found if name in (each[0], "All")), strict=True)
        )
        tally = (good, good & warned, ~good, ~good & warned)
        rows.append([name, f"{sizes.min()} to {sizes.max()}", *(str(each.sum()) for each in tally)])
    table(
        ["Curve", "Subjects", "Within 5 points", "... with a caution", "Further off", "... with a caution"],
        rows,
    )
    goals.main(quick)


if __name__ == "__main__":
    main()
