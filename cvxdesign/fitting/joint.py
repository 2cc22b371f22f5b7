"""The whole mean of a data set in its fitted form: each arm's curve, and the covariates' effects.

`form_for` chooses the form for each curve, and `JointForm` puts those of several arms side by side.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, NotEstimableError
from ..model import curves
from ..model.curves import MeanCurve
from ..model.custom import Tabulated
from ..model.groups import Groups
from ..model.linear import GridCurve, LinearCurve
from ..model.model import arms_of
from ..support.checks import Array, show
from .means import LinearForm, MeanForm, NonlinearForm, Whitened
from .sample import Sample
from .separable import SeparableCurve
from .visits import Conditions

#: The mean may have at most this many parameters, those of all arms and covariates included.
MAX_PARAMETERS = 200
#: The basis is held as one matrix of conditions × parameters, which may have at most this many entries.
MAX_BASIS_ENTRIES = 50_000_000
#: The name of the only arm of a study without groups.
LONE_ARM = ""

#: What can be fitted as the mean: one curve, a curve for each arm, or arms that share parameters.
MeanModel = MeanCurve | Mapping[str, MeanCurve] | Groups


def form_for(mean: MeanModel, sample: Sample, nominal: bool, covariates: Sequence[str]) -> MeanForm:
    """The form in which to fit `mean`, with the covariates of these names.

    `nominal` says whether the curves' values mean anything, so that they are worth trying as a start.
    """
    times = np.unique(sample.times)
    if isinstance(mean, Groups):
        _check_size(len(mean.parameters), len(times))
        return _shared_form(mean, sample.conditions, times)
    if isinstance(mean, MeanCurve) and not covariates:
        return _curve_form(mean, sample.conditions, times, nominal, LONE_ARM)

    arm_curves = {LONE_ARM: mean} if isinstance(mean, MeanCurve) else mean
    count = sum(len(curves.parameter_names(curve, len(times))) for curve in arm_curves.values())
    _check_size(count + len(covariates), len(sample.times))
    forms = {
        name: _curve_form(curve, sample.conditions.of_arm(arm), times, nominal, name)
        for arm, (name, curve) in enumerate(arm_curves.items())
    }
    return JointForm(forms, covariates, sample)


def _curve_form(curve: MeanCurve, conditions: Conditions, times: Array, nominal: bool, arm: str) -> MeanForm:
    """The form of one arm's curve at that arm's conditions. `times` are the different times of all arms."""
    names = curves.parameter_names(curve, len(times))
    arm_times = times if arm == LONE_ARM else np.unique(conditions.times)
    if len(names) > len(arm_times):
        whose = "data" if arm == LONE_ARM else f"arm {arm!r}"
        raise NotEstimableError(
            f"curve has {len(names)} parameters ({', '.join(names)}), but {whose} has scores at only "
            f"{len(arm_times)} time(s): {show(arm_times)}. Use a simpler curve."
        )
    _check_size(len(names), len(times))
    if isinstance(curve, GridCurve):
        design_matrix = functools.partial(_looked_up_rows, curve.jacobian(times)[None], times)
        return LinearForm(names, design_matrix, conditions)
    if isinstance(curve, LinearCurve):
        return LinearForm(names, functools.partial(_computed_rows, curve), conditions)
    if isinstance(curve, Tabulated):
        raise InputError(f"curve={show(curve)} cannot be fitted. Build it again with Curve.")
    if curves.fit_hooks(curve).linear:
        return SeparableCurve(curve, nominal, arm_times)
    return NonlinearForm(names, [curve], [slice(None)], curves.nominal(curve), arm_times)


def _shared_form(groups: Groups, conditions: Conditions, times: Array) -> MeanForm:
    """One form for all arms, since they share parameters."""
    arms = arms_of(groups)
    arm_curves = [model.curve for model in groups.models.values()]
    if not all(isinstance(curve, LinearCurve) for curve in arm_curves):
        return NonlinearForm(groups.parameters, arm_curves, arms.columns, arms.nominal, times)
    design_matrix = functools.partial(_looked_up_rows, np.array(arms.jacobians(times)), times)
    return LinearForm(groups.parameters, design_matrix, conditions)


def _check_size(parameters: int, times: int) -> None:
    if parameters > min(MAX_PARAMETERS, MAX_BASIS_ENTRIES / times):
        raise InputError(
            f"curve has {parameters:,} parameters at {times:,} times, those of all arms and covariates "
            f"included; the limits are {MAX_PARAMETERS} parameters and {MAX_BASIS_ENTRIES:,} for their "
            "product. Use a simpler curve."
        )


def _looked_up_rows(table: Array, times: Array, conditions: Conditions) -> Array:
    """The design matrix at these conditions, from a table of arms × `times` × parameters."""
    return table[conditions.arms, np.searchsorted(times, conditions.times)]


def _computed_rows(curve: LinearCurve, conditions: Conditions) -> Array:
    """The design matrix of a curve that is defined at any time."""
    if not len(conditions.times):
        return np.empty((0, len(curves.parameter_names(curve, 0))))
    return curve.jacobian(conditions.times)


class _ArmForm(NamedTuple):
    """One arm's form, with its entries in the joint shape and in the joint coefficients."""

    form: MeanForm
    shape_entries: slice
    coefficient_entries: slice


class JointForm(MeanForm):
    """One form for each arm, and a linear effect for each covariate.

    The coefficients are those of each arm and then the covariates'. The shape is that of each arm. Conditions
    are sorted by arm, so the arms' bases and derivatives are the blocks of a diagonal.
    """

    def __init__(self, forms: Mapping[str, MeanForm], covariates: Sequence[str], sample: Sample) -> None:
        curve_names: list[str] = []
        bound_meanings: list[tuple[str, str]] = []
        for arm, form in forms.items():
            prefix = "" if arm == LONE_ARM else f"{arm}."
            place = "" if arm == LONE_ARM else f"in arm {arm!r}, "
            curve_names += [prefix + name for name in form.names]
            bound_meanings += [
                (place + at_lower, place + at_upper) for at_lower, at_upper in form.bound_meanings
            ]
        effect_names = [f"covariate.{name}" if name in curve_names else name for name in covariates]
        self.names = (*curve_names, *effect_names)
        self.bound_meanings = tuple(bound_meanings)
        self.lower = np.concatenate([form.lower for form in forms.values()])
        self.upper = np.concatenate([form.upper for form in forms.values()])

        shape_entries = _consecutive_slices([form.shape_size for form in forms.values()])
        coefficient_entries = _consecutive_slices([form.coefficient_count for form in forms.values()])
        self._arms = list(map(_ArmForm, forms.values(), shape_entries, coefficient_entries))
        self._first_effect = coefficient_entries[-1].stop
        # The basis has each covariate divided by its largest size, so that its unit does not matter.
        all_values = np.vstack([sample.conditions.covariates, sample.within_covariates])
        self._covariate_scales = np.abs(all_values).max(axis=0)
        self._cached: tuple[Conditions | None, list[Conditions]] = (None, [])

    def _by_arm(self, conditions: Conditions) -> Iterator[tuple[_ArmForm, Conditions]]:
        """Each arm with its conditions. Those are kept, since the arms' own caches go by identity."""
        cached_conditions, arm_conditions = self._cached
        if conditions is not cached_conditions:
            arm_conditions = [conditions.of_arm(arm) for arm in range(len(self._arms))]
            self._cached = (conditions, arm_conditions)
        return zip(self._arms, arm_conditions, strict=True)

    def basis(self, conditions: Conditions, shape: Array) -> Array:
        blocks = [
            arm.form.basis(arm_conditions, shape[arm.shape_entries])
            for arm, arm_conditions in self._by_arm(conditions)
        ]
        return np.hstack([_block_diagonal(blocks), conditions.covariates / self._covariate_scales])

    def covariate_basis(self, differences: Array) -> Array:
        of_curves = np.zeros((len(differences), self._first_effect))
        return np.hstack([of_curves, differences / self._covariate_scales])

    def offset(self, conditions: Conditions, shape: Array) -> Array:
        offsets = [
            arm.form.offset(arm_conditions, shape[arm.shape_entries]) + np.zeros(len(arm_conditions.times))
            for arm, arm_conditions in self._by_arm(conditions)
        ]
        return np.concatenate(offsets)

    def shape_derivatives(self, conditions: Conditions, shape: Array, coefficients: Array) -> Array:
        blocks = [
            arm.form.shape_derivatives(
                arm_conditions, shape[arm.shape_entries], coefficients[arm.coefficient_entries]
            )
            for arm, arm_conditions in self._by_arm(conditions)
        ]
        return _block_diagonal(blocks)

    def parameters(self, shape: Array, coefficients: Array, basis_shape: Array) -> Array:
        of_curves = [
            arm.form.parameters(
                shape[arm.shape_entries],
                coefficients[arm.coefficient_entries],
                basis_shape[arm.shape_entries],
            )
            for arm in self._arms
        ]
        effects = coefficients[self._first_effect :] / self._covariate_scales
        return np.concatenate([*of_curves, effects])

    def parameter_jacobian(self, shape: Array, coefficients: Array) -> Array:
        by_coefficients = []
        by_shape = []
        for arm in self._arms:
            jacobian = arm.form.parameter_jacobian(
                shape[arm.shape_entries], coefficients[arm.coefficient_entries]
            )
            by_coefficients.append(jacobian[:, : arm.form.coefficient_count])
            by_shape.append(jacobian[:, arm.form.coefficient_count :])
        # The covariates' effects are the last rows. They have coefficients, but no shape.
        by_coefficients.append(np.diag(1 / self._covariate_scales))
        by_shape.append(np.empty((len(self._covariate_scales), 0)))
        return np.hstack([_block_diagonal(by_coefficients), _block_diagonal(by_shape)])

    def starts(self, conditions: Conditions, data: Whitened, count: int) -> list[Array]:
        """First all arms at their best shapes. Then each start of each arm, with the others as they are."""
        if not self.shape_size:
            return [np.empty(0)]
        starts_by_arm = [
            arm.form.starts(arm_conditions, _data_of_arm(conditions, data, number), count)
            for number, (arm, arm_conditions) in enumerate(self._by_arm(conditions))
        ]
        shapes = [np.concatenate([arm_starts[0] for arm_starts in starts_by_arm])]
        for arm, arm_starts in zip(self._arms, starts_by_arm, strict=True):
            # The best start of a lone arm would only repeat the first shape.
            further_starts = arm_starts[1:] if len(self._arms) == 1 else arm_starts
            for start in further_starts:
                shape = np.full(self.shape_size, np.nan)
                shape[arm.shape_entries] = start
                shapes.append(shape)
        return shapes


def _consecutive_slices(sizes: list[int]) -> list[slice]:
    """Slices of these sizes that follow each other from 0."""
    ends = itertools.accumulate(sizes, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    """The blocks along a diagonal. Any may have no rows or no columns."""
    rows = _consecutive_slices([block.shape[0] for block in blocks])
    columns = _consecutive_slices([block.shape[1] for block in blocks])
    matrix = np.zeros((rows[-1].stop, columns[-1].stop))
    for block, block_rows, block_columns in zip(blocks, rows, columns, strict=True):
        matrix[block_rows, block_columns] = block
    return matrix


def _data_of_arm(conditions: Conditions, data: Whitened, arm: int) -> Whitened:
    """One arm's rows of the data, with what the covariates can explain projected out."""
    arm_rows = data.arms == arm
    in_arm = conditions.arms == arm

    def whiten_in_arm(columns: Array) -> Array:
        padded = np.zeros((len(in_arm), columns.shape[1]))
        padded[in_arm] = columns
        return data.whiten(padded)[arm_rows]

    # The covariates are centred within the arm, so that they cannot stand in for its level. Subtracting the
    # first row beforehand makes one that is constant in the arm exactly 0.
    covariates = conditions.covariates[in_arm] - conditions.covariates[in_arm][0]
    regressors = whiten_in_arm(covariates - covariates.mean(axis=0))
    pseudoinverse = np.linalg.pinv(regressors)

    def without_covariates(rows: Array) -> Array:
        return rows - regressors @ (pseudoinverse @ rows)

    return Whitened(
        whiten=lambda columns: without_covariates(whiten_in_arm(columns)),
        scores=without_covariates(data.scores[arm_rows]),
        arms=data.arms[arm_rows] - arm,
    )
