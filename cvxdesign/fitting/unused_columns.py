"""Warnings of columns whose values tell subjects with different curves apart, unknown to the fit.

Such a column can be read in two ways, and the data cannot say which is right:

- Its values are *arms*. The fit pools them, so the variances and the sample sizes are too large.
- Its values are *clusters*, such as schools. The fit takes their subjects to be independent, so the standard
  errors and the sample sizes are too small.

A column gets one warning, with each reading that suits it. `alike.py` has the statistics.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..files.tables.people import MAX_SUSPECT_LEVELS, SubjectLevels
from ..files.tables.traits import Trait
from ..support import linalg
from ..support.checks import Array
from . import alike
from .sample import Sample

#: The chance that any column is read as arms if none matters. Bonferroni's rule divides it among the tests.
_FALSE_ARMS_RATE = 0.002
#: Arms must explain at least this share. A column that explains less hardly changes a sample size.
_LEAST_EXPLAINED = 0.05
#: A value is compared as an arm only if this many subjects have it, so that one odd subject makes no arm.
_LEAST_ARM_SIZE = 3
#: The chance that any column which looks like clusters is read so, if none matters. It is higher, since a
#: study that is too small is the greater harm.
_FALSE_LIKELY_CLUSTERS_RATE = 0.01
#: The same chance for all other columns. They have their own, so that many of them do not hide a likely one.
_FALSE_OTHER_CLUSTERS_RATE = 0.005
#: Two subjects, such as twins, make a cluster.
_LEAST_CLUSTER_SIZE = 2
#: Clusters must multiply a variance by at least this. Less hardly changes a sample size.
_LEAST_DESIGN_EFFECT = 1.1
#: Numbers are measurements and not codes if the subjects' curves follow them with a p-value below this.
_MEASUREMENT_P_VALUE = 0.002

_REMEDY_UNDER_RESPONSE = (
    "Clusters can be fitted to normal scores only. For a study with clusters of this size and kind, multiply "
    "the sample size by that rough factor, or give the model Clusters with a known intraclass correlation."
)


class _Reading(NamedTuple):
    """One way in which a column matters, in words."""

    column: str
    text: str


class _IndependentUnits(NamedTuple):
    """The subjects or the clusters that the fit takes to be independent."""

    noun: str
    summaries: Mapping[str, Array]  # each one's level and change
    arms: Array


def unused_column_notes(
    sample: Sample, residuals: Array, traits: Sequence[Trait], has_group: bool, is_normal: bool
) -> list[str]:
    """A warning for each trait that explains the subjects' curves. There is one residual for each visit."""
    if not traits:
        return []
    with linalg.quiet():
        subjects = _IndependentUnits(
            "subjects", alike.subject_summaries(sample, residuals), sample.subject_arms
        )
        if not subjects.summaries:
            return []
        if len(sample.cluster_sizes):
            readings = _readings_beside_clusters(subjects, sample.clusters, traits, has_group)
        else:
            readings = _cluster_readings(subjects, traits, is_normal)
            readings += _arm_readings(subjects, traits, has_group)
    by_trait = [[text for name, text in readings if name == trait.name] for trait in traits]
    return [" If they are not clusters, the opposite holds. ".join(texts) for texts in by_trait if texts]


def _readings_beside_clusters(
    subjects: _IndependentUnits, clusters: Array, traits: Sequence[Trait], has_group: bool
) -> list[_Reading]:
    """A trait of whole clusters is compared between their means, and any other within them.

    Smaller clusters, such as the classes of a school, get no warning. What they add to the variance of a
    school's mean is part of the fitted variance between schools.
    """
    is_clustered = clusters >= 0
    codes = clusters[is_clustered]
    of_clusters = []
    of_subjects = []
    for trait in traits:
        levels = SubjectLevels.of(codes, trait.codes[is_clustered])
        if levels.varies.any():
            of_subjects.append(trait)
        else:
            of_clusters.append(trait._replace(codes=levels.highest))

    means = {name: alike.cluster_means(values, clusters) for name, values in subjects.summaries.items()}
    between = _IndependentUnits(
        "clusters", means, SubjectLevels.of(codes, subjects.arms[is_clustered]).highest
    )
    deviations = {
        name: values - np.where(is_clustered, means[name][clusters], 0)
        for name, values in subjects.summaries.items()
    }
    return [
        *_cluster_readings(between, of_clusters, is_normal=True),
        *_arm_readings(between, of_clusters, has_group),
        *_arm_readings(subjects._replace(summaries=deviations), of_subjects, has_group),
    ]


def _cluster_readings(units: _IndependentUnits, traits: Sequence[Trait], is_normal: bool) -> list[_Reading]:
    likely = [trait for trait in traits if _looks_like_clusters(trait, units.arms)]
    # Two values are far more often a sex or an answer than two schools.
    others = [
        trait for trait in traits if trait.value_count > 2 and not _looks_like_clusters(trait, units.arms)
    ]
    normal_scores = {summary: alike.normal_scores(values) for summary, values in units.summaries.items()}
    readings = []
    for suspects, rate in [(likely, _FALSE_LIKELY_CLUSTERS_RATE), (others, _FALSE_OTHER_CLUSTERS_RATE)]:
        for trait in suspects:
            significance = rate / len(suspects) / len(units.summaries)
            remedy = f"Give cluster={trait.name!r} to fit them." if is_normal else _REMEDY_UNDER_RESPONSE
            for finding in _read_as_clusters(trait, units, normal_scores, significance):
                readings.append(_Reading(trait.name, f"{finding} {remedy}"))
    return readings


def _arm_readings(units: _IndependentUnits, traits: Sequence[Trait], has_group: bool) -> list[_Reading]:
    suspects = [] if has_group else [trait for trait in traits if _may_be_arms(trait)]
    readings = []
    for trait in suspects:
        significance = _FALSE_ARMS_RATE / len(suspects) / len(units.summaries)
        readings += [_Reading(trait.name, text) for text in _read_as_arms(trait, units, significance)]
    return readings


def _may_be_arms(trait: Trait) -> bool:
    return not trait.is_covariate and trait.value_count <= MAX_SUSPECT_LEVELS


def _looks_like_clusters(trait: Trait, arms: Array) -> bool:
    """Whether the trait's name says so, or its values were given to the arms whole, as in a cluster trial."""
    return trait.is_named_like_clusters or alike.lie_within_arms(trait.codes, arms)


def _read_as_arms(trait: Trait, units: _IndependentUnits, significance: float) -> list[str]:
    """What pooling the trait's values does, if they differ."""
    shares = {}
    for summary, values in units.summaries.items():
        explained = alike.explained_by_clusters(values, trait.codes, units.arms, _LEAST_ARM_SIZE)
        if explained.p_value < significance and explained.share >= _LEAST_EXPLAINED:
            shares[summary] = explained.share
    if not shares:
        return []
    clearest = max(shares, key=shares.__getitem__)
    differing = "trends" if clearest == "change" else "levels"
    return [
        f"The column {trait.name!r} explains {shares[clearest]:.0%} of the differences between the "
        f"{units.noun}' {differing}, but the fit pools its values, which inflates the variances and any "
        f"sample size. Give group={trait.name!r} for a curve each, or covariates={trait.name!r} for a shift."
    ]


def _read_as_clusters(
    trait: Trait, units: _IndependentUnits, normal_scores: Mapping[str, Array], significance: float
) -> list[str]:
    """What ignoring the trait's clusters does, if the `normal_scores` of the summaries show them."""
    summaries = units.summaries
    arms = units.arms
    alike_in = [
        summary
        for summary, scores in normal_scores.items()
        if alike.explained_by_clusters(scores, trait.codes, arms, _LEAST_CLUSTER_SIZE).p_value < significance
    ]
    if not alike_in or _is_measurement(trait, summaries, arms):
        return []
    # Once the clusters are known to be real, both summaries get their number: a test can miss one of them.
    effects = {
        summary: alike.design_effects(values, trait.codes, arms) for summary, values in summaries.items()
    }
    if not any(np.nanmax(effects[summary]) >= _LEAST_DESIGN_EFFECT for summary in alike_in):
        return []
    return [
        f"{units.noun.capitalize()} with the same value in the column {trait.name!r} are alike in "
        f"{' and in '.join(alike_in)}, but the fit takes them to be independent. If its "
        f"{trait.value_count:,} values are clusters, {_consequences(trait, arms, effects)}"
    ]


def _is_measurement(trait: Trait, summaries: Mapping[str, Array], arms: Array) -> bool:
    """Whether the trait is like an age or a baseline score, whose equal values make no cluster."""
    if trait.numbers is None or trait.is_named_like_clusters:
        return False
    return any(
        alike.explained_by_line(values, trait.codes, arms, trait.numbers).p_value < _MEASUREMENT_P_VALUE
        for values in summaries.values()
    )


def _consequences(trait: Trait, arms: Array, effects: Mapping[str, alike.DesignEffects]) -> str:
    """What the clusters do to standard errors and sample sizes."""
    of_means = _factors_in_words({summary: effect.of_means for summary, effect in effects.items()})
    if not arms.any():
        return f"then {of_means}."
    if alike.lie_within_arms(trait.codes, arms):
        return f"each lies within one arm, so for the arms' curves and their differences, {of_means}."
    of_differences = {summary: effect.of_differences for summary, effect in effects.items()}
    return (
        "they cross the arms, so what the arms share cancels in a comparison. For a difference between "
        f"arms, {_factors_in_words(of_differences)}. For an arm's own curve, {of_means}."
    )


def _factors_in_words(design_effects: Mapping[str, float]) -> str:
    """The design effect of each summary, as factors on a standard error and on a sample size."""
    phrases = []
    for summary, effect in design_effects.items():
        if effect >= _LEAST_DESIGN_EFFECT:
            phrases.append(
                f"the standard error of a {summary} should be about {np.sqrt(effect):.2f} times as large, "
                f"and its sample size {effect:.1f} times"
            )
        else:
            phrases.append(f"the standard error of a {summary} is about right or too large")
    return "; ".join(phrases)
