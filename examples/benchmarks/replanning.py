"""What planning again gains, in many repeats of the examples `two_waves.py` and `remaining_visits.py`.

Each repeat runs three studies: one keeps the first plan, one is planned again, and one was planned with
the truth. The first two share the data from before they part. All end with the examples' own analysis,
which makes no allowance for the change of plan.
"""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import start, table
from scipy.stats import norm

import cvxdesign as cd

sys.path.append(str(Path(__file__).resolve().parents[1]))
import remaining_visits as visits
import two_waves as waves

quick = start(__doc__)
warnings.simplefilter("ignore", cd.FitWarning)  # a fit that only warns is used, and not thrown away
WAVES_RUNS = 4 if quick else 900
VISITS_RUNS = 4 if quick else 1000
CRITICAL = norm.isf(0.025)  # of the two-sided Wald test at 5%
PLANS = ["Keep the first plan", "Plan again", "Plan with the truth"]


class Outcome(NamedTuple):
    subjects: int
    estimate: float
    error: float


class TwoWaves:
    """Each method named for a plan runs one study, from the seeds of its two waves."""

    def __init__(self, effect):
        self.draw = partial(cd.simulate, model=waves.trial(waves.TRUTH, effect))
        self.first_design, self.first_total = waves.plan(waves.GUESS)
        self.best_design, self.best_total = waves.plan(waves.TRUTH)

    def keep(self, seeds):
        first_wave = self.draw(self.first_design, waves.FIRST_WAVE, seed=seeds[0])
        return self.finish(first_wave, self.first_design, self.first_total - waves.FIRST_WAVE, seeds[1])

    def again(self, seeds):
        first_wave = self.draw(self.first_design, waves.FIRST_WAVE, seed=seeds[0])
        design, further = waves.plan_again(waves.fit_blind(first_wave), self.first_design, self.first_total)
        return self.finish(first_wave, design, further, seeds[1])

    def with_truth(self, seeds):
        first_wave = self.draw(self.best_design, waves.FIRST_WAVE, seed=seeds[0])
        return self.finish(first_wave, self.best_design, self.best_total - waves.FIRST_WAVE, seeds[1])

    def finish(self, first_wave, design, further, seed):
        scores = waves.joined(first_wave, self.draw(design, further, seed=seed))
        return Outcome(waves.FIRST_WAVE + further, *waves.analyse(scores))


class RemainingVisits:
    """The same for one set of subjects, as many as the first plan enrolled. They need only the first seed."""

    def __init__(self, effect):
        self.first_design = visits.plan(visits.GUESS)
        self.best_design = visits.plan(visits.TRUTH)
        self.subjects = visits.subjects_for(self.first_design)
        self.draw = partial(visits.possible_readings, visits.trial(visits.TRUTH, effect), self.subjects)

    def keep(self, seeds):
        return self.finish(self.draw(seeds[0]), self.first_design)

    def again(self, seeds):
        possible = self.draw(seeds[0])
        fitted = visits.fit_blind(visits.taken(possible, self.first_design, visits=visits.PAST))
        return self.finish(possible, visits.plan_again(fitted, self.first_design))

    def with_truth(self, seeds):
        return self.finish(self.draw(seeds[0]), self.best_design)

    def finish(self, possible, design):
        return Outcome(self.subjects, *visits.analyse(visits.taken(possible, design)))


def repeated(study, all_seeds):
    """The outcomes of the studies that could be fitted and planned, and that gave a standard error."""
    outcomes = []
    for seeds in all_seeds:
        try:
            outcome = study(seeds)
        except cd.DesignError:
            continue
        if np.isfinite(outcome.error):
            outcomes.append(outcome)
    return outcomes


def by_plan(example, runs, seed):
    all_seeds = np.random.default_rng(seed).integers(2**32, size=(runs, 2)).tolist()
    return [repeated(study, all_seeds) for study in (example.keep, example.again, example.with_truth)]


def enrolled(outcomes):
    """The mean, and where the number varies, its 5% and 95% points."""
    subjects = [outcome.subjects for outcome in outcomes]
    low, high = np.quantile(subjects, [0.05, 0.95], method="nearest")
    return f"{np.mean(subjects):.0f}" + (f" ({low} to {high})" if low < high else "")


def spread(outcomes, digits):
    """The Monte Carlo error comes from that of the variance, so it holds for heavy tails too."""
    estimates = np.array([outcome.estimate for outcome in outcomes])
    sd = estimates.std(ddof=1)
    squares = (estimates - estimates.mean()) ** 2
    variance_error = squares.std(ddof=1) / np.sqrt(len(squares))
    return f"{sd:.{digits}f} ± {variance_error / (2 * sd):.{digits}f}"


def rejected(outcomes, runs):
    """A study that failed has rejected nothing."""
    share = sum(abs(outcome.estimate) > CRITICAL * outcome.error for outcome in outcomes) / runs
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / runs):.1f}"


def compare(title, example, effect, runs, digits):
    with_effect = by_plan(example(effect), runs, seed=1)
    without_effect = by_plan(example(0), runs, seed=2)
    rows = []
    for plan, real, null in zip(PLANS, with_effect, without_effect, strict=True):
        failed = f"{2 * runs - len(real) - len(null)} of {2 * runs:,}"
        rates = [rejected(real, runs), rejected(null, runs)]
        rows.append([plan, enrolled(real), spread(real, digits), *rates, failed])
    table([title, "Subjects", "SD of the estimate", "Power, %", "False positives, %", "Failed"], rows)


compare("Two waves", TwoWaves, waves.EFFECT, WAVES_RUNS, digits=2)
compare("Remaining visits", RemainingVisits, visits.EFFECT, VISITS_RUNS, digits=3)
