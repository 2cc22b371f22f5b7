"""Warnings of columns whose values tell subjects with different curves apart, unknown to the fit.

Such a column can be read in two ways, and the data cannot say which is right:

- Its values are *arms*. The fit pools them, so the variances and the sample sizes are too large.
- Its values are *clusters*, such as schools. The fit takes their subjects to be independent, so the standard
  errors and the sample sizes are too small.

A column gets one warning, with each reading that suits it. `alike.py` has the statistics.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..files.tables.people import MAX_SUSPECT_LEVELS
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


def unused_column_notes(
    sample: Sample, residuals: Array, traits: Sequence[Trait], has_group: bool
) -> list[str]:
    """A warning for each trait that explains the subjects' curves. There is one residual for each visit."""
    if not traits:
        return []
    arms = sample.subject_arms
    arm_suspects = [] if has_group else [trait for trait in traits if _may_be_arms(trait)]
    likely_clusters = [trait for trait in traits if _looks_like_clusters(trait, arms)]
    # Two values are far more often a sex or an answer than two schools.
    other_clusters = [
        trait for trait in traits if trait.value_count > 2 and not _looks_like_clusters(trait, arms)
    ]
    readings: dict[str, list[str]] = {trait.name: [] for trait in traits}
    with linalg.quiet():
        summaries = alike.subject_summaries(sample, residuals)
        if not summaries:
            return []
        normal_scores = {summary: alike.normal_scores(values) for summary, values in summaries.items()}
        for suspects, rate in [
            (likely_clusters, _FALSE_LIKELY_CLUSTERS_RATE),
            (other_clusters, _FALSE_OTHER_CLUSTERS_RATE),
        ]:
            for trait in suspects:
                significance = rate / len(suspects) / len(summaries)
                readings[trait.name] += _read_as_clusters(trait, summaries, normal_scores, arms, significance)
        for trait in arm_suspects:
            significance = _FALSE_ARMS_RATE / len(arm_suspects) / len(summaries)
            readings[trait.name] += _read_as_arms(trait, summaries, arms, significance)
    return [
        " If they are not clusters, the opposite holds. ".join(texts) for texts in readings.values() if texts
    ]


def _may_be_arms(trait: Trait) -> bool:
    return not trait.is_covariate and trait.value_count <= MAX_SUSPECT_LEVELS


def _looks_like_clusters(trait: Trait, arms: Array) -> bool:
    """Whether the trait's name says so, or its values were given to the arms whole, as in a cluster trial."""
    return trait.is_named_like_clusters or alike.lie_within_arms(trait.codes, arms)


def _read_as_arms(
    trait: Trait, summaries: Mapping[str, Array], arms: Array, significance: float
) -> list[str]:
    """What pooling the trait's values does, if they differ."""
    shares = {}
    for summary, values in summaries.items():
        explained = alike.explained_by_clusters(values, trait.codes, arms, _LEAST_ARM_SIZE)
        if explained.p_value < significance and explained.share >= _LEAST_EXPLAINED:
            shares[summary] = explained.share
    if not shares:
        return []
    clearest = max(shares, key=shares.__getitem__)
    differing = "trends" if clearest == "change" else "levels"
    return [
        f"The column {trait.name!r} explains {shares[clearest]:.0%} of the differences between the subjects' "
        f"{differing}, but the fit pools its values, which inflates the variances and any sample size. Give "
        f"group={trait.name!r} for a curve each, or covariates={trait.name!r} for a shift."
    ]


def _read_as_clusters(
    trait: Trait,
    summaries: Mapping[str, Array],
    normal_scores: Mapping[str, Array],
    arms: Array,
    significance: float,
) -> list[str]:
    """What ignoring the trait's clusters does, if the `normal_scores` of the summaries show them."""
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
        f"Subjects with the same value in the column {trait.name!r} are alike in "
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
    """What the clusters do to standard errors and sample sizes, and what to do about it."""
    of_means = _factors_in_words({summary: effect.of_means for summary, effect in effects.items()})
    if not arms.any():
        finding = f"then {of_means}."
    elif alike.lie_within_arms(trait.codes, arms):
        finding = f"each lies within one arm, so for the arms' curves and their differences, {of_means}."
    else:
        of_differences = {summary: effect.of_differences for summary, effect in effects.items()}
        finding = (
            "they cross the arms, so what the arms share cancels in a comparison. For a difference between "
            f"arms, {_factors_in_words(of_differences)}. For an arm's own curve, {of_means}."
        )
    return (
        f"{finding} Clusters cannot be modelled yet. For a study with clusters of this size and kind, "
        "multiply the sample size by that rough factor, or fit the clusters' mean scores with each cluster "
        "as one subject."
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
