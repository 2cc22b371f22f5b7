"""How precise the estimates of some targets are under one design, and with what degrees of freedom."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..criteria.trace import AOptimal
from ..errors import InputError, NotEstimableError
from ..model.several import AnyModel, scenarios_of, uninformed
from ..support import linalg
from ..support.checks import Array
from .design_information import design_information
from .precision import target_variances
from .variances import Satterthwaite, VarianceInformation


class TargetEstimates:
    """The design must be able to estimate all the targets. `counts` is as in `precision.py`.

    Attributes:
        whitened: The targets (scenarios, p, targets), in coordinates in which each scenario's information
            per subject is the identity. Their inner products are thus the covariances per subject.
        variances: Each target's variance per subject, as (scenarios, targets).
        earlier: What is known, if anything is. The two above then hold for its number of subjects alone, and
            `variances_with` and `among` give them for others.
    """

    def __init__(self, model: AnyModel, counts: Array, targets: Sequence[Any]) -> None:
        self.model = model
        self.counts = np.asarray(counts, dtype=float)
        self.targets = list(targets)
        with linalg.quiet():
            try:
                design = design_information(model, self.counts, AOptimal(self.targets))
            except NotEstimableError:
                self._refuse_lost_target()
                raise
            self._regressors = design.regressors
            self._sums = design.sums
            self.earlier = design.earlier
            self._whiteners = design.matrices.inverse[0]
            self.whitened = self._whiteners @ design.targets
            self.variances = linalg.squares(self.whitened.mT)
        if design.matrices.lost.any() or not np.isfinite(self.variances).all():
            self._refuse_lost_target()

    def _refuse_lost_target(self) -> None:
        """Taken one by one, the target at fault raises the error that names it."""
        for target in self.targets:
            target_variances(self.model, self.counts, target)

    def variances_with(self, subjects: ArrayLike) -> Array:
        """`variances` for these numbers of subjects, against whose axes the result's first ones broadcast."""
        if self.earlier is None:
            return self.variances
        return linalg.squares(self.earlier.whitened_for(self.whitened, subjects).mT)

    def among(self, subjects: float) -> TargetEstimates:
        """The estimates whose `whitened` and `variances` are those of so many subjects."""
        if self.earlier is None:
            return self
        at_size = copy.copy(self)
        at_size.whitened = self.earlier.whitened_for(self.whitened, subjects)
        at_size.variances = self.variances_with(subjects)
        return at_size

    @property
    def correlations(self) -> Array:
        """Those between the estimates, as (scenarios, targets, targets)."""
        return linalg.gram(self.whitened.mT / np.sqrt(self.variances)[..., None])

    @functools.cached_property
    def satterthwaite(self) -> list[Satterthwaite]:
        """For each scenario, what gives the degrees of freedom of any combination of `whitened` targets."""
        by_scenario = []
        with linalg.quiet():
            for k, scenario in enumerate(scenarios_of(self.model).scenarios):
                regressors = self._regressors[k] @ self._whiteners[k].T
                sums = None if self._sums is None else self._sums[k]
                by_scenario.append(VarianceInformation(scenario, self.counts, sums).freedom(list(regressors)))
        self._sums = None  # they are large, and have done their work
        return by_scenario

    def freedom(self, target: int, subjects: ArrayLike) -> Array:
        """The degrees of freedom of the target at this position, with a last axis over the scenarios.

        Beside earlier data, they are those of as many new subjects as would be equally precise alone. That is
        exact if the earlier subjects had the same design.
        """
        sizes = np.asarray(subjects)[..., None] * np.ones(len(self.whitened))
        alone = self
        if self.earlier is not None:
            alone = self._without_earlier
            sizes = sizes * alone.variances[:, target] / self.variances_with(subjects)[..., target]
        by_scenario = [
            of_scenario.of(alone.whitened[k, :, target])(sizes[..., k])
            for k, of_scenario in enumerate(alone.satterthwaite)
        ]
        return np.stack(by_scenario, axis=-1)

    @functools.cached_property
    def _without_earlier(self) -> TargetEstimates:
        try:
            return TargetEstimates(uninformed(self.model), self.counts, self.targets)
        except NotEstimableError:
            raise InputError(
                'test="t" takes its degrees of freedom from the new subjects, but their schedule cannot '
                'estimate the target without what is known. Use test="z".'
            ) from None
