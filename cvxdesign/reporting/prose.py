"""The report's running text: the summary, the methods paragraph and what is proven."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..model.several import Several, has_response, scenarios_of
from ..model.targets import label
from ..study import assumptions, requirement_words
from ..study.arm_words import arms_by_text, the_arms
from ..study.assumptions import Assumption
from ..study.requirements import chance_name, targets_of
from ..study.sampling import on_patterns
from ..study.stand_ins import RECORD
from ..study.study import RecordedPower
from ..study.whole_clusters import clusters_by_arm
from ..support.phrases import counted, items_at_times, joined, with_article
from ..version import __version__
from .case import Case
from .tables import ChangedPower

#: Each source by the words that cite it.
_SOURCES = {
    "Freise et al.": "Freise, F., Holling, H. and Schwabe, R. (2022). Optimal design for estimating the mean "
    "ability over time in repeated item response testing. arXiv:2203.14318.",
    "Kiefer and Wolfowitz": "Kiefer, J. and Wolfowitz, J. (1960). The equivalence of two extremum problems. "
    "Canadian Journal of Mathematics 12, 363–366.",
    "Satterthwaite": "Satterthwaite, F. E. (1946). An approximate distribution of estimates of variance "
    "components. Biometrics Bulletin 2, 110–114.",
    "Wedderburn": "Wedderburn, R. W. M. (1974). Quasi-likelihood functions, generalized linear models, and "
    "the Gauss–Newton method. Biometrika 61, 439–447.",
}
#: A sentence lists at most so many rows of subjects.
_LISTED_ROWS = 12


def enrolment(case: Case) -> str:
    """The subjects, with those of each arm."""
    by_arm = case.study.assignment.subjects_by_arm(case.study.model, case.size)
    subjects = counted(case.size, "subject")
    clusters = clusters_by_arm(case.study.model, case.size)
    if clusters and not by_arm:
        return f"{subjects} in {counted(sum(clusters.values()), 'cluster')}"
    if not by_arm:
        return subjects

    def in_arm(arm: str) -> str:
        size = by_arm[arm]
        return f"{size:,} in {counted(clusters[arm], 'cluster')}" if arm in clusters else f"{size:,}"

    arms_by_size = arms_by_text({arm: in_arm(arm) for arm in by_arm})
    sizes = [
        f"{size} in {'each of ' if len(arms) > 1 else ''}{the_arms(arms)}"
        for size, arms in arms_by_size.items()
    ]
    return f"{subjects} ({joined(sizes)})"


def schedule(case: Case) -> str:
    """Who gets what, as a sentence."""
    assignment = case.as_run.assignment
    times = assignment.points.times
    if assignment.common:
        return f"Each subject gets {items_at_times(times, assignment.totals[0])}."
    if len(assignment.rows) > _LISTED_ROWS:
        different = len(np.unique(assignment.schedules, axis=0))
        return f"Subjects follow {counted(different, 'schedule')}, as the table shows."
    clauses = []
    for row, totals in zip(assignment.rows, assignment.totals, strict=True):
        if row.share:  # rounding may have left a row without subjects
            size = f"{row.share:.1%}" if row.subjects is None else f"{row.subjects:,}"
            arm = f" in {row.arm}" if row.arm else ""
            clauses.append(f"{size}{arm} get {items_at_times(times, totals)}")
    return f"Of the subjects, {'; '.join(clauses)}."


def power(case: Case, cited: bool = False) -> str:
    """The power and its simulations, perhaps with the test's source `cited`; empty without a test."""
    requirement = case.study.requirement
    if requirement is None:
        return ""
    tests = requirement_words.tests(requirement)
    is_one_test = requirement_words.is_one_test(requirement)
    targets = joined(map(label, targets_of(requirement)))
    level = requirement_words.level(requirement, in_percent=True)
    subject = f"{with_article(tests) if is_one_test else tests} of {targets} {level}"
    has_power = chance_name(requirement) is not None
    if not has_power:
        subject = f"the {requirement_words.intervals(requirement)} of {targets}"
    if cited and requirement.test.kind == "t":
        subject += " (REML, with the degrees of freedom of Satterthwaite, 1946)"
    name, value = requirement_words.achieved(case.as_run.success(requirement), case.size)
    goals = joined(dict.fromkeys(member.goal.phrase() for member in requirement.members))
    purpose = f" for {goals}" if has_power else ""
    smallest = f", the smallest that reaches {requirement.percent}" if case.detected else ""
    sentence = (
        f"With {counted(case.size, 'subject')}, {subject} {'has' if is_one_test else 'have'} "
        f"{with_article(name)} of {value}{purpose}{smallest}."
    )
    return " ".join([sentence, *on_simulations(case)])


def on_simulations(case: Case) -> Iterator[str]:
    """What simulations and checks say of the formula's power."""
    sizing = case.study.simulated
    if sizing is not None:
        yield (
            f"In {sizing.runs:,} simulated studies (seed {sizing.seed}) the power was {sizing.power:.1%}, "
            f"with a Monte Carlo error of {sizing.error:.1%}; the formula alone asks for {sizing.before:,} "
            "subjects."
        )
    if isinstance(sizing, RecordedPower):
        yield RECORD
    if case.run is not None and case.run.power is not None:
        yield (
            f"In {case.run.runs:,} simulated studies of this size (seed {case.run.seed}) it was "
            f"{case.run.power.observed:.1%}, with a Monte Carlo error of "
            f"{case.run.power.monte_carlo_error:.1%}."
        )
    if case.power_cautions:
        yield "A check indicates that the formula may overstate the power here."


def methods(case: Case, stated: Sequence[Assumption], worst: ChangedPower | None) -> str:
    """The paragraph for a proposal. It speaks of subjects and power only if their number is known."""
    origin = case.origin
    sized = case.study.subjects is not None
    aim = assumptions.aim(origin.criterion)
    if origin.covers_variances:
        aim += ", the variance parameters included"
    tools = f"cvxdesign {__version__} with the mixed model of Freise et al. (2022)"
    if has_response(case.study.model):
        tools += " and the quasi-likelihood information (Wedderburn, 1974)"

    sentences = [f"We will enrol {enrolment(case)}."] if sized else []
    sentences.append(schedule(case))
    sentences.append(f"{origin.purpose(aim)}, using {tools}.")
    sentences.append("The assumptions were as follows.")
    sentences += [assumption.text for assumption in stated]
    if sized and case.study.requirement is not None:
        sentences.append(power(case, cited=True))
    if sized and worst is not None:
        sentences.append(
            f"With one assumption of the model changed at a time, the lowest power was "
            f"{requirement_words.percent(worst.power)} ({worst.name}: {worst.value})."
        )
    if not origin.given:
        search = " with branch and bound" if origin.whole_numbers else ""
        sentences.append(
            f"A bound from the equivalence theorem (Kiefer and Wolfowitz, 1960){search} proves that, under "
            f"these assumptions, {origin.claim(case.study.subjects)}."
        )
    return " ".join(sentences)


def references(paragraph: str) -> list[str]:
    """The sources that it cites."""
    return [source for citation, source in _SOURCES.items() if citation in paragraph]


def proven(case: Case) -> list[str]:
    which = "The" if case.study.assignment.common else "Every"
    return [
        f"Under the assumptions above and by the stated aim, {case.origin.claim(case.study.subjects)}.",
        f"{which} schedule meets the stated limits.",
        # A remark on what stands "below" belongs to the printed result, whose figures a report leaves out.
        *(remark for remark in case.origin.remarks if "below" not in remark),
    ]


def not_proven(case: Case) -> Iterator[str]:
    model = case.study.model
    yield "That the assumptions are true. If not, the best design and the power will differ."
    yield "The power and the standard errors. They come from a large-sample formula for this model."
    if isinstance(model, Several):
        yield f"Anything about models other than the {len(scenarios_of(model)[0]):,} that are listed."
    yield from (f"Anything about other patterns. {remark}" for remark in on_patterns(case.study))
    if has_response(model):
        yield (
            "That the design is best for a likelihood analysis. The proof is about the quasi-likelihood "
            "information, which never exceeds the Fisher information when the variances are known."
        )
    if case.origin.status != "optimal":
        yield "That nothing better exists. The bound says how much better it could be at most."
    yield "The gain over the usual design, and the table of changed assumptions, which are calculations."
