"""A study in two waves: plan under a wrong guess, fit the first wave, and plan the second again.

Two arms practise a task for twelve weeks, and each subject takes 20 short tests. The question is whether
training raises the plateau by 4 points. The planners guess that people learn faster, and differ less, than
they do. The first wave is fitted without its arms, so the difference between them cannot steer the plan.
"""

import numpy as np

import cvxdesign as cd

WEEKS = [0, 1, 2, 4, 6, 8, 12]
TESTS = 20  # for each subject
PER_VISIT = cd.Bounds(upper=6)
TARGET = "training.plateau - control.plateau"
EFFECT = 4  # the smallest that matters; no data change it
FIRST_WAVE = 40
MOST_SUBJECTS = 400  # in both waves together

GUESS = cd.Model(cd.Exponential(50, 70, rate=0.5), WEEKS, cd.CompoundSymmetry(36, 0.75), error_variance=100)
TRUTH = GUESS.replace(rate=0.25, variance=64)


def trial(average, effect=EFFECT):
    """Two arms whose plateaus lie `effect` apart, on either side of that of the average subject."""
    plateau = average.curve.plateau
    control = average.replace(plateau=plateau - effect / 2)
    training = average.replace(plateau=plateau + effect / 2)
    return cd.Groups({"control": control, "training": training})


def plan(average):
    """The best schedule, and the subjects for a power of 80%."""
    model = trial(average)
    design = cd.Problem(model, TESTS, cd.COptimal(TARGET), PER_VISIT).solve_exact()
    return design, cd.sample_size(model, TARGET, EFFECT, counts=design.counts, test="z").subjects


def plan_again(average, first_design, first_total):
    """The second wave's schedule and subjects. The study may grow up to its limit, but never shrinks."""
    model = trial(average)
    # Plain counts are judged under the new estimates. The design itself would bring the old guess along.
    known = (first_design.counts, FIRST_WAVE)

    def further_subjects(design):
        needed = cd.sample_size(model, TARGET, EFFECT, counts=design.counts, known=known).subjects
        return min(max(needed, first_total - FIRST_WAVE), MOST_SUBJECTS - FIRST_WAVE)

    # The best schedule depends a little on the size of the wave, so start from what the old one would need.
    roughly = further_subjects(first_design)
    problem = cd.Problem(model, TESTS, cd.COptimal(TARGET), PER_VISIT, known=known, subjects=roughly)
    design = problem.solve_exact()
    return design, further_subjects(design)


def fit_blind(scores):
    """The average subject's curve and the variances, from a fit that is not told the arms."""
    return cd.fit(scores, "exponential", "cs").model(WEEKS)


def joined(first, second):
    """The scores of both waves, with the second wave's subjects numbered after the first's."""
    second = {**second, "subject": second["subject"] + first["subject"].max()}
    return {column: np.concatenate([first[column], second[column]]) for column in first}


def analyse(scores):
    """The estimate of the target, and its standard error. The arms' estimates are independent."""
    final = cd.fit(scores, "exponential", "cs", group="group")
    estimate = final.estimates["training.plateau"] - final.estimates["control.plateau"]
    error = np.hypot(final.standard_errors["training.plateau"], final.standard_errors["control.plateau"])
    return estimate, error


def main():
    first_design, first_total = plan(GUESS)
    print(f"Weeks: {WEEKS}")
    print(f"First plan: {first_total} subjects, with the tests {first_design.counts.tolist()}")

    # In a real study, the scores come from the subjects.
    first_wave = cd.simulate(first_design, FIRST_WAVE, model=trial(TRUTH), seed=1)
    fitted = fit_blind(first_wave)
    print(f"\nAfter {FIRST_WAVE} subjects:")
    for name, model in {"guess": GUESS, "fit": fitted, "truth": TRUTH}.items():
        print(f"  {name:5}  rate {model.curve.rate:.2f}, variance {model.covariance.variance:.0f}")

    second_design, further = plan_again(fitted, first_design, first_total)
    print(f"\nSecond wave: {further} more subjects, with the tests {second_design.counts.tolist()}")
    second_wave = cd.simulate(second_design, further, model=trial(TRUTH), seed=2)
    estimate, error = analyse(joined(first_wave, second_wave))
    print(f"Both waves: the plateaus differ by {estimate:.2f}, with a standard error of {error:.2f}.")


if __name__ == "__main__":
    main()
