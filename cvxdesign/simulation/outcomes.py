"""How often the simulated studies meet a requirement, and how often they would by mistake.

The data have the model's values. An effect only shifts the value that a test must rule out, so the same
estimates serve both questions. Dunnett's level is the planned one in every run.
"""

from __future__ import annotations

import numpy as np

from ..study.success import Success
from ..support.checks import Array
from .findings import Observed, observed_share
from .runs import Fits


class Outcomes:
    """The fits of so many `runs`, of which those that failed never succeed."""

    def __init__(self, success: Success, subjects: int, fits: Fits, runs: int) -> None:
        self._success = success
        self._subjects = subjects
        self._fits = fits
        self._runs = runs
        self._members = success.members(subjects)
        self._rule = success.requirement.require

    def power(self) -> Observed:
        """The share of runs that succeed by the requirement's rule."""
        predicted = self._success.power(self._subjects)
        if self._rule == "joint":
            effects = np.array([member.goal.effect for member in self._members])
            return observed_share(predicted, self._jointly_rejects(effects), self._runs)
        met = np.array(
            [
                member.goal.met_in_runs(member.test, *self._estimates(position))
                for position, member in enumerate(self._members)
            ]
        )
        if self._rule == "each":
            weakest = int(np.argmin(self._success.powers(self._subjects)))
            return observed_share(predicted, met[weakest], self._runs)
        return observed_share(
            predicted, met.all(axis=0) if self._rule == "all" else met.any(axis=0), self._runs
        )

    def half_width(self) -> Observed:
        """The mean reach of the first target's confidence interval."""
        _, errors, freedom = self._estimates(0)
        widths = self._members[0].test.critical_value(freedom) * errors
        predicted = float(self._success.curves(self._subjects)[0].half_width(self._subjects))
        return Observed(predicted, float(widths.mean()), float(widths.std() / np.sqrt(len(widths))))

    def false_positives(self) -> Observed:
        """The share in which some test rules out the true value."""
        predicted = self._success.false_success(self._subjects)
        if self._rule == "joint":
            return observed_share(predicted, self._jointly_rejects(np.zeros(len(self._members))), self._runs)
        errs = []
        for position, member in enumerate(self._members):
            misses, errors, freedom = self._estimates(position)
            test = member.goal.own_test(member.test)
            errs.append(test.rejects(member.goal.direction * misses, errors, freedom))
        return observed_share(predicted, np.array(errs).any(axis=0), self._runs)

    def _estimates(self, position: int) -> tuple[Array, Array, Array | None]:
        """One tested target's misses, standard errors and degrees of freedom in each run."""
        fits = self._fits
        row = fits.tested[position]
        freedom = fits.freedom[row] if self._success.requirement.test.kind == "t" else None
        return fits.misses[row], fits.errors[row], freedom

    def _jointly_rejects(self, effects: Array) -> Array:
        alpha = self._success.requirement.test.alpha
        rejects = []
        for joint, misses in zip(self._fits.joint, self._fits.misses[self._fits.tested].T, strict=True):
            assert joint is not None
            rejects.append(
                joint.test.statistic(effects + misses) > joint.test.critical_value(alpha, joint.freedom)
            )
        return np.array(rejects)
