"""The chance that a study meets its requirement, be that one test or a family of them.

The tests of a family share their level. Bonferroni's method divides it evenly. Dunnett's gives each test as
much as the correlations of the estimates allow, so it depends on the design, and under a t test on the
subjects. Where the tests' degrees of freedom differ, the fewest count for what they do together.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.several import most_arms, sampled_positions
from ..support import linalg
from ..support.checks import Array, show
from .correlated import LargestStatistic, all_within
from .enrolment import MAX_SUBJECTS
from .estimates import TargetEstimates
from .power import PowerCurve, fewest_subjects, pooled_power, subjects_by_z_test, too_small
from .requirements import AnyRequirement, Requirement
from .wald import LEAST_FREEDOM, WaldTest

#: A combination of the targets with less than this share of their variance repeats the others.
_REDUNDANT = 1e-10
#: The effects must then give it a value below this share of their own size.
_CONSISTENT = 1e-6


class JointTest(NamedTuple):
    """The test that several targets are all zero, as independent combinations of them with the variance 1."""

    combinations: Array  # (targets, rank)

    @classmethod
    def of(cls, covariance: Array) -> JointTest:
        deviations = np.sqrt(np.diag(covariance))
        values, axes = np.linalg.eigh(covariance / np.outer(deviations, deviations))
        kept = values > _REDUNDANT * len(values)
        return cls(axes[:, kept] / np.sqrt(values[kept]) / deviations[:, None])

    @property
    def rank(self) -> int:
        return self.combinations.shape[1]

    def statistic(self, estimates: Array) -> float:
        """Wald's chi-square. At the true effects, it is the noncentrality."""
        return float(linalg.squares(estimates @ self.combinations))

    def critical_value(self, alpha: float, freedom: float | None) -> float:
        """That of `statistic`: by the chi-square distribution, or with degrees of freedom by F."""
        from scipy.stats import chi2, f

        if freedom is None:
            return float(chi2.isf(alpha, self.rank))
        return self.rank * float(f.isf(alpha, self.rank, freedom))

    def power(self, noncentrality: float, alpha: float, freedom: float | None) -> float:
        from scipy.stats import ncf, ncx2

        critical = self.critical_value(alpha, freedom)
        if not noncentrality:
            return alpha
        if freedom is None:
            power = ncx2.sf(critical, self.rank, noncentrality)
        else:
            power = ncf.sf(critical / self.rank, self.rank, freedom, noncentrality)
        return float(np.nan_to_num(power, nan=float(noncentrality > critical)))  # NaN lies far out


def joint_freedom(of_combinations: Array) -> float:
    """Those of an F test, from those of its independent combinations, by Fai and Cornelius's method.

    A squared t statistic has the mean 1 + 2/(freedom − 2). The F test gets the freedom that gives it the
    average of these means.
    """
    if of_combinations.min() <= 2:
        return float(of_combinations.min())
    excess = float(np.mean(1 / (of_combinations - 2)))
    return 2 + 1 / excess if excess else math.inf


class Success:
    """One requirement under one design, for any number of subjects in the design's shares."""

    def __init__(self, estimates: TargetEstimates, requirement: AnyRequirement) -> None:
        """The `estimates` are those of the requirement's targets."""
        self.estimates = estimates
        self._at_size = estimates
        self.requirement = requirement
        self._goals = [member.goal for member in requirement.members]
        self._own_test = self._goals[0].own_test(requirement.test)

    def _among(self, subjects: float | None) -> Success:
        """Beside earlier data, the variances and correlations of the estimates depend on the subjects."""
        if self.estimates.earlier is None or subjects is None:
            return self
        sized = Success(self.estimates, self.requirement)
        sized._at_size = self.estimates.among(subjects)
        return sized

    def members(self, subjects: float | None) -> list[Requirement]:
        """Each test at its own level. Without `subjects`, it is the level that a z test would have."""
        test = self.requirement.test
        adjusted = test.at_level(test.alpha * self._among(subjects)._share_of_level(subjects))
        return [member._replace(test=adjusted) for member in self.requirement.members]

    def curves(self, subjects: float) -> list[PowerCurve]:
        """The power curve of each of those tests."""
        members = self.members(subjects)
        return [PowerCurve(self.estimates, member.test, k) for k, member in enumerate(members)]

    def powers(self, subjects: float) -> list[float]:
        """Each test's own chance of success."""
        pairs = zip(self.curves(subjects), self._goals, strict=True)
        return [float(curve.power(goal, subjects)) for curve, goal in pairs]

    def power(self, subjects: float) -> float:
        """The chance of what the family's rule asks for; under "each", the lowest of any test."""
        if self.requirement.require == "each":
            return min(self.powers(subjects))
        sized = self._among(subjects)
        by_scenario = sized._joint(subjects) if self.requirement.require == "joint" else sized._some(subjects)
        return float(pooled_power(self.estimates.model, np.array(by_scenario)))

    def suffices(self, subjects: float) -> bool:
        wanted = self.requirement.power
        if self.requirement.require != "each":
            return self.power(subjects) >= wanted
        pairs = zip(self.curves(subjects), self._goals, strict=True)
        return all(curve.suffices(goal, wanted, subjects) for curve, goal in pairs)

    def subjects(self) -> int:
        """The fewest whole subjects who suffice, and one per arm at least."""
        model = self.estimates.model
        by_z_test = [
            float(subjects_by_z_test(model, member, variances))
            for member, variances in zip(self.members(None), self.estimates.variances.T, strict=True)
        ]
        needs_every_test = self.requirement.require in ("each", "all")
        deciding = int(np.argmax(by_z_test) if needs_every_test else np.argmin(by_z_test))
        if not by_z_test[deciding] < MAX_SUBJECTS:
            raise too_small(self._goals[deciding])
        # Rounding may tip the z test's number either way, and a t test needs more. So we start just below it.
        is_floor = needs_every_test and self.estimates.earlier is None
        start = math.ceil(by_z_test[deciding]) - 1 if is_floor else 1
        subjects = fewest_subjects(self.suffices, max(start, most_arms(model)))
        if subjects >= MAX_SUBJECTS:
            raise too_small(self._goals[deciding])
        return subjects

    def false_success(self, subjects: float) -> float:
        """The chance that some test errs, when every target has the value that the study must rule out."""
        if (
            len(self._goals) == 1
            or self.requirement.require == "joint"
            or self.requirement.adjust == "dunnett"
        ):
            return self._own_test.alpha
        freedom = self._fewest_freedom(subjects)
        each = self._own_test.at_level(self._own_test.alpha * self._share_of_level(subjects))
        return max(
            largest.passes(float(each.critical_value(freedom)), freedom)
            for largest in self._among(subjects)._largest
        )

    def _share_of_level(self, subjects: float | None) -> float:
        """Each test's level over the family's. Of several scenarios, the strictest counts."""
        if self.requirement.adjust == "none":
            return 1.0
        freedom = None if subjects is None else self._fewest_freedom(subjects)
        if self.requirement.adjust == "bonferroni" or (freedom is not None and freedom < LEAST_FREEDOM):
            return 1 / len(self._goals)
        levels = [largest.level_of_each(self._own_test, freedom) for largest in self._largest]
        return min(levels) / self._own_test.alpha

    def _fewest_freedom(self, subjects: float) -> float | None:
        if self.requirement.test.kind == "z":
            return None
        return min(float(self.estimates.freedom(k, subjects).min()) for k in range(len(self._goals)))

    @functools.cached_property
    def _correlations(self) -> Array:
        """Those of the statistics, each turned so that its good side is the positive one."""
        directions = np.array([goal.direction for goal in self._goals])
        return self._at_size.correlations * np.outer(directions, directions)

    @functools.cached_property
    def _largest(self) -> list[LargestStatistic]:
        positions = sampled_positions(self.estimates.model)
        return [LargestStatistic(self._correlations[k], self._own_test.sides) for k in positions]

    def _some(self, subjects: float) -> list[float]:
        """For each scenario, the chance that all tests reject on their good sides, or that any rejects."""
        freedom = self._fewest_freedom(subjects)
        if freedom is not None and freedom < LEAST_FREEDOM:
            return [0.0] * len(self._correlations)
        each: WaldTest = self._goals[0].own_test(self.members(subjects)[0].test)
        critical = np.full(len(self._goals), each.critical_value(freedom))
        unlimited = np.full(len(self._goals), np.inf)
        shifts = np.array([goal.distance for goal in self._goals]) * np.sqrt(
            subjects / self._at_size.variances
        )
        pairs = zip(self._correlations, shifts, strict=True)
        if self.requirement.require == "all":
            return [
                all_within(correlation, shift, critical, unlimited, freedom) for correlation, shift in pairs
            ]
        lower = -critical if each.sides == 2 else -unlimited
        return [1 - all_within(correlation, shift, lower, critical, freedom) for correlation, shift in pairs]

    def _joint(self, subjects: float) -> list[float]:
        """For each scenario, the power of the joint test."""
        effects = np.array([goal.effect for goal in self._goals])
        powers = []
        for k, joint in enumerate(self._joint_tests):
            freedom = None
            if self.requirement.test.kind == "t" and self.estimates.earlier is not None:
                freedom = self._fewest_freedom(subjects)
            elif self.requirement.test.kind == "t":
                combinations = self.estimates.whitened[k] @ joint.combinations
                of_each = [
                    self.estimates.satterthwaite[k].of(column)(np.array(subjects))
                    for column in combinations.T
                ]
                freedom = joint_freedom(np.array(of_each))
            has_test = freedom is None or freedom >= LEAST_FREEDOM
            noncentrality = subjects * joint.statistic(effects)
            powers.append(
                joint.power(noncentrality, self.requirement.test.alpha, freedom) if has_test else 0.0
            )
        return powers

    @functools.cached_property
    def _joint_tests(self) -> list[JointTest]:
        """One for each scenario. Where a target follows from others, so must its effect."""
        effects = np.array([goal.effect for goal in self._goals])
        covariances = linalg.gram(self._at_size.whitened.mT)
        tests = [JointTest.of(covariance) for covariance in covariances]
        possible = covariances[0] @ tests[0].combinations @ (effects @ tests[0].combinations)
        deviations = np.sqrt(self._at_size.variances[0])
        if np.abs((possible - effects) / deviations).max() > _CONSISTENT * np.abs(effects / deviations).max():
            raise InputError(
                f"effect={show(effects)} cannot hold, since one of the targets is a sum of the others, and "
                "its effect is not the same sum of theirs. Leave that target out."
            )
        return tests
