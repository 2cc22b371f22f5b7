"""The loss of a plan for a power, and how many subjects each unit of it takes.

For one target, the loss is its variance v per subject, and the z test needs w·v subjects. For several, each
of which must have the power, the subjects are the largest w_k·v_k. So that is the loss.

Each w_k depends on the test's level. Under Dunnett's method, the level depends on the correlations of the
estimates, and so on the design. A bound on all plans must take a level that no design can pass: in general
the family's whole alpha, which leaves the bound loose. But where equal arms are compared in one and the same
quantity, as doses are with a control, the correlations follow from the arms' shares alone. The level is then
the same for all designs, and the bound is exact.
"""

from __future__ import annotations

import numpy as np

from ..criteria.base import Criterion
from ..criteria.largest import LargestVariance
from ..criteria.trace import COptimal
from ..model.groups import Groups
from ..model.linear import LinearCurve
from ..model.model import Model, Scenario, arms_of, with_arguments
from ..model.several import AnyModel, scenarios_of
from ..model.targets import gradient, is_numerical
from ..study.estimates import TargetEstimates
from ..study.power import subjects_by_z_test
from ..study.requirements import AnyRequirement, Requirement, targets_of
from ..study.success import Success
from ..support.checks import Array
from ..support.immutable import same
from .costs import Costs

#: Coefficients that differ by less than this share are equal but for rounding.
_ROUNDING = 1e-12


def criterion_for(model: AnyModel, costs: Costs, requirement: AnyRequirement) -> Criterion:
    """The criterion whose loss is in proportion to the subjects that the z tests need."""
    if isinstance(requirement, Requirement):
        return COptimal(requirement.target)
    return LargestVariance(targets_of(requirement), _subjects_per_variance(model, costs, requirement))


def subjects_per_loss(
    model: AnyModel, criterion: Criterion, costs: Costs, requirement: AnyRequirement
) -> float:
    """No design needs fewer subjects than this times its loss."""
    weights = criterion.weights if isinstance(criterion, LargestVariance) else 1.0
    return float((_subjects_per_variance(model, costs, requirement) / weights).min())


def level_is_fixed(model: AnyModel, costs: Costs, requirement: AnyRequirement) -> bool:
    """Whether each z test has the same level under every design."""
    if requirement.adjust != "dunnett":
        return True
    scenarios, _ = scenarios_of(model)
    return not costs.enrolment.slack and all(_compares_equal_arms(each, requirement) for each in scenarios)


def _subjects_per_variance(model: AnyModel, costs: Costs, requirement: AnyRequirement) -> Array:
    """Each w_k, at the highest level that any design gives its test."""
    members = list(requirement.members)
    if len(members) > 1 and level_is_fixed(model, costs, requirement):
        any_design = np.ones(costs.points.size)
        members = Success(TargetEstimates(model, any_design, targets_of(requirement)), requirement).members(
            None
        )
    unit_variances = np.ones(len(scenarios_of(model).scenarios))
    return np.array([subjects_by_z_test(model, member, unit_variances) for member in members])


def _compares_equal_arms(scenario: Scenario, requirement: AnyRequirement) -> bool:
    """Whether all arms tell equally much, and each target is a contrast between them of one quantity."""
    targets = targets_of(requirement)
    if not isinstance(scenario, Groups) or any(map(is_numerical, targets)):
        return False
    arms = arms_of(scenario)
    if not all(_tell_the_same(arms.models[0], other) for other in arms.models):
        return False
    own = [[column for column in columns if column >= len(scenario.shared)] for columns in arms.columns]
    gradients = np.array([gradient(target, scenario, 0) for target in targets])
    by_arm = gradients[:, own]  # (targets, arms, an arm's own parameters)
    negligible = _ROUNDING * np.abs(gradients).max()
    on_shared = np.abs(gradients[:, : len(scenario.shared)]).max(initial=0)
    are_contrasts = max(on_shared, np.abs(by_arm.sum(axis=1)).max(initial=0)) <= negligible
    return bool(are_contrasts and np.linalg.matrix_rank(np.concatenate(by_arm), tol=negligible) == 1)


def _tell_the_same(one: Model, other: Model) -> bool:
    """Whether two arms have the same information. The values of a linear curve change nothing in it."""
    same_curve = one.curve == other.curve
    if not one.response and isinstance(one.curve, LinearCurve) and one.parameters == other.parameters:
        same_curve = same(one.curve.jacobian(one.times), other.curve.jacobian(other.times))
    same_losses = same(one.retention, other.retention)  # this covers a `dropout` too
    rest = with_arguments(one, curve=other.curve, retention=None) if same_curve else None
    return same_losses and rest == with_arguments(other, retention=None)
