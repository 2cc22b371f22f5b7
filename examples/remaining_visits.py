"""Change the remaining visits of the same subjects, once the first visits have shown a guess to be wrong.

Two arms measure their blood pressure at home, on at most one day a week for twelve weeks, and each subject
takes 24 readings. The question is whether a diet lowers it by 3 mmHg over that time. The planners guess that
a person's readings differ mostly by error, which more readings on one day average out. In truth they differ
mostly from day to day, which takes more days. No subject and no reading is added.
"""

import numpy as np

import cvxdesign as cd

WEEKS = list(range(13))
READINGS = 24  # for each subject
MOST_A_DAY = 8
PAST = 3  # the number of visits before the study is planned again
LATER = len(WEEKS) - PAST
TARGET = "diet.slope - control.slope"
EFFECT = -3 / 12  # in mmHg a week

#: Two readings on each of the first days let a fit tell the error from the change between days.
AT_THE_START = cd.Bounds(lower=[2] * PAST + [0] * LATER, upper=MOST_A_DAY)


def blood_pressure(day_sd, error_sd):
    """People differ with a standard deviation of 12 mmHg. Their days and their readings vary about that."""
    variance = 12**2 + day_sd**2
    covariance = cd.CompoundSymmetry(variance, rho=12**2 / variance)
    return cd.Model(cd.Line(145, 0), WEEKS, covariance, error_variance=error_sd**2)


GUESS = blood_pressure(day_sd=2, error_sd=8)
TRUTH = blood_pressure(day_sd=7, error_sd=4)


def trial(control, effect=EFFECT):
    """Two arms whose slopes differ by `effect`."""
    return cd.Groups({"control": control, "diet": control.replace(slope=control.curve.slope + effect)})


def plan(control, bounds=AT_THE_START):
    """The best schedule within these bounds."""
    return cd.Problem(trial(control), READINGS, cd.COptimal(TARGET), bounds).solve_exact()


def subjects_for(design):
    """The subjects for a power of 80%, if the design's own model is right."""
    return design.subjects_for_power(TARGET, EFFECT)


def plan_again(control, first_design):
    """The past visits are fixed, and the remaining readings are free.

    These are the same subjects, whose later readings are correlated with their earlier ones. So the past
    belongs in the schedule, and not in `known`, which is for independent data.
    """
    done = first_design.counts[:PAST].tolist()
    return plan(control, cd.Bounds(lower=done + [0] * LATER, upper=done + [MOST_A_DAY] * LATER))


def possible_readings(truth, subjects, seed):
    """Every reading that the subjects could take. It stands in for the people of a real study."""
    every_day = cd.Problem(truth).certify([MOST_A_DAY] * len(WEEKS))
    return cd.simulate(every_day, subjects, seed=seed)


def taken(possible, design, visits=None):
    """The readings that a schedule asks for, at all of its visits or only at the first so many."""
    week = possible["time"].astype(int)
    number = np.arange(len(week)) % MOST_A_DAY  # a day's readings are in consecutive rows
    wanted = (number < design.counts[week]) & np.isin(week, WEEKS[:visits])
    return {name: column[wanted] for name, column in possible.items()}


def fit_blind(readings):
    """The variances, from a fit that is not told the arms."""
    return cd.fit(readings, "line", "cs", method="REML").model(WEEKS)


def analyse(readings):
    """The estimate of the target, and its standard error. The arms' estimates are independent."""
    final = cd.fit(readings, "line", "cs", group="group", method="REML")
    estimate = final.estimates["diet.slope"] - final.estimates["control.slope"]
    error = np.hypot(final.standard_errors["diet.slope"], final.standard_errors["control.slope"])
    return estimate, error


def main():
    first_design = plan(GUESS)
    subjects = subjects_for(first_design)
    print(f"First plan: {subjects} subjects, with the weekly readings {first_design.counts.tolist()}")

    possible = possible_readings(trial(TRUTH), subjects, seed=1)
    fitted = fit_blind(taken(possible, first_design, visits=PAST))
    print(f"\nStandard deviations after {PAST} visits:")
    for name, model in {"guess": GUESS, "fit": fitted, "truth": TRUTH}.items():
        day_sd = np.sqrt(model.covariance.variance * (1 - model.covariance.rho))
        print(f"  {name:5}  days {day_sd:.1f}, error {np.sqrt(model.error_variance):.1f}")

    new_design = plan_again(fitted, first_design)
    print(f"\nNew plan: the weekly readings {new_design.counts.tolist()}")
    before = new_design.problem.certify(first_design.counts).power(TARGET, EFFECT, subjects)
    after = new_design.power(TARGET, EFFECT, subjects)
    print(f"By the fit, that raises the power from {before:.0%} to {after:.0%}.")

    estimate, error = analyse(taken(possible, new_design))
    print(f"All visits: the slopes differ by {estimate:.3f} a week, with a standard error of {error:.3f}.")


if __name__ == "__main__":
    main()
