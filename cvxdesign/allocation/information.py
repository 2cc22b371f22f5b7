"""An allocation's information matrix, in the parameters that the user stated."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ..model.cohorts import Cohorts
from ..model.model import Scenario, arms_of
from ..study.variances import VarianceInformation
from ..support import linalg
from ..support.checks import Array
from .record import AllocationRecord, assignment_of, source_of


def information_under(record: AllocationRecord, scenario: Scenario) -> Array:
    """Per subject: each row's information, weighted by its share.

    Normal scores tell about the curve and about the variances independently. So if the variance parameters
    were asked for, their information is a further block on the diagonal.
    """
    cohorts, designs = assignment_of(record).arrays(scenario)
    assert isinstance(cohorts, Cohorts)
    arms = arms_of(scenario)
    information = np.zeros((arms.size, arms.size))
    for arm, share, design in zip(cohorts.groups, cohorts.shares, designs, strict=True):
        of_one_subject = arms.models[arm].information(arms.points.counts(design))
        information[np.ix_(arms.columns[arm], arms.columns[arm])] += share * of_one_subject
    if source_of(record).question.variances:
        with linalg.quiet():
            information = block_diag(information, VarianceInformation(cohorts, designs).matrix)
    information.flags.writeable = False
    return information
