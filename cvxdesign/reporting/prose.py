"""The report's running text: the summary, the gain, the methods paragraph and what is proven."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..allocation import words as allocation_words
from ..allocation.result import Allocation, basis_of
from ..design import words
from ..design.certificate import WHOLE
from ..design.result import Result, source_of
from ..model.several import Bayesian, Maximin, Several, has_response, scenarios_of
from ..model.targets import label
from ..planning.enrolment import by_group
from ..planning.plan import Plan, answer_of, claim_of, money, request_of
from ..planning.usual import usual_plans
from ..version import __version__
from . import assumptions
from .assumptions import Assumption
from .phrases import counted, joined, sentence, written
from .precision import Case, Shift, percent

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
#: A sentence lists at most so many visits, or schedules.
_LISTED = 12


def _arms(case: Case) -> dict[str, int]:
    """Each arm's subjects."""
    design = case.sized.enrolled(case.size).design
    if not isinstance(design, Allocation):
        return by_group(case.sized.model, case.size)
    sizes = np.rint(design.shares * case.size).astype(int)
    return {
        arm: int(sizes[np.array(design.groups) == arm].sum())
        for arm in basis_of(design).question.groups or ()
    }


def enrolment(case: Case) -> str:
    split = [f"{size:,} in {arm}" for arm, size in _arms(case).items()]
    return counted(case.size, "subject") + (f" ({joined(split)})" if split else "")


def _visits(times: np.ndarray, counts: np.ndarray) -> str:
    times = times[counts > 0]
    counts = counts[counts > 0]
    if not len(counts):
        return "no items"
    total = counted(float(f"{counts.sum():.6g}"), "item")
    if len(counts) > _LISTED:
        return f"{total} at {len(counts):,} visits from time {written(times[0])} to {written(times[-1])}"
    if not np.ptp(counts):
        each = counted(float(f"{counts[0]:.4g}"), "item")
        return f"{each} at {'each of the times' if len(counts) > 1 else 'time'} {joined(map(written, times))}"
    parts = (
        f"{n:.{3 if n % 1 else 10}g} at time {written(time)}" for time, n in zip(times, counts, strict=True)
    )
    return f"{total} ({joined(parts)})"


def schedule(case: Case) -> str:
    """Who gets what, as a sentence."""
    design = case.sized.enrolled(case.subjects).design
    if isinstance(design, Result):
        return f"Each subject gets {_visits(design.times, words.by_time(design.counts))}."
    if len(design.shares) > _LISTED:
        different = counted(len(np.unique(design.schedules, axis=0)), "schedule")
        return f"Subjects follow {different}, as the table shows."
    sizes = (
        [f"{share:.1%}" for share in design.shares]
        if design.subjects is None
        else [f"{n:,}" for n in design.subjects]
    )
    rows = zip(
        sizes, design.groups or [""] * len(sizes), allocation_words.totals(design), design.shares, strict=True
    )
    parts = [
        f"{size}{f' in {arm}' * bool(arm)} get {_visits(design.times, counts)}"
        for size, arm, counts, share in rows
        if share
    ]
    return f"Of the subjects, {'; '.join(parts)}."


def power(case: Case, cited: bool = False) -> str:
    """The test's power as a sentence; empty without a test."""
    if case.test is None:
        return ""
    test = case.test
    kind = {Bayesian: "mean power", Maximin: "lowest power"}.get(type(case.sized.model), "power")
    how = " (REML, with the degrees of freedom of Satterthwaite, 1946)" * (cited and test.kind == "t")
    text = (
        f"With {counted(case.size, 'subject')}, a {test} of {label(test.target)} at the "
        f"{100 * test.alpha:.10g}% level{how} has a {kind} of {percent(case.power)} for an effect of "
        f"{case.effect:g}"
    )
    text += f", the smallest that reaches {100 * case.asked.power:.10g}%." if case.detected else "."
    run = answer_of(case.given).simulated if isinstance(case.given, Plan) and case.is_the_plans_test else None
    if run:
        text += (
            f" In {run.runs:,} simulated studies (seed {run.seed}) the power was {run.power:.1%}, with a "
            f"Monte Carlo error of {run.error:.1%}; the formula alone asks for {run.before:,} subjects."
        )
    if case.run and case.run.power:
        text += (
            f" In {case.run.runs:,} simulated studies of this size (seed {case.run.seed}) it was "
            f"{case.run.power.observed:.1%}, with a Monte Carlo error of "
            f"{case.run.power.monte_carlo_error:.1%}."
        )
    return text + " A check indicates that the formula may overstate the power here." * bool(case.doubts)


def gain(case: Case) -> list[str]:
    """How the usual design compares."""
    given = case.given
    if isinstance(given, Result):
        return list(words.against_usual(given, source_of(given).problem))
    if isinstance(given, Allocation):
        return list(allocation_words.comparison(given, basis_of(given)))
    request = request_of(given)
    found = []
    for usual in usual_plans(request, answer_of(given)):
        kind = (
            "uses every time equally" if len(usual.times) == len(given.design.times) else "is equally spaced"
        )
        counts = usual.items * np.isin(given.design.times, usual.times)
        name = f"The best plan found that {kind} has {_visits(given.design.times, counts)}"
        if given.design.counts.ndim > 1:
            name += " drawn at random"
        elif (counts == given.design.counts).all():
            found.append(
                "This plan has equally many items at equally spaced visits, and is the best such plan found."
            )
            continue
        if request.wish:
            more = 1 / usual.efficiency - 1
            found.append(
                f"{name}. It needs {usual.subjects:,} subjects for the plan's power and costs "
                f"{money(usual.cost)}, which is {abs(more):.1%} {'more' if more >= 0 else 'less'}."
            )
        else:
            found.append(
                f"{name}. It pays for {usual.subjects:,} subjects and is {usual.efficiency:.1%} as efficient "
                f"as this one."
            )
    return found


def _is_fixed(case: Case) -> bool:
    """Whether the user gave the design, so that no criterion chose it."""
    return not isinstance(case.given, Plan) and case.given.method == "given"


def _purpose(case: Case) -> str:
    given = case.given
    aim = assumptions.aim(case.sized.design.problem.criterion)
    aim += ", the variance parameters included" * case.with_variances
    if not isinstance(given, Plan):
        noun = "schedule" if isinstance(given, Result) else "allocation"
        if _is_fixed(case):
            return f"The {noun} was fixed in advance, and its precision was calculated"
        return f"The {noun} was chosen to minimise {aim}"
    request = request_of(given)
    both = "The schedule and the number of subjects were chosen together to minimise"
    if request.wish:
        wish = request.wish
        effect = f"an effect of {wish.effect:g} in {label(wish.test.target)}"
        return f"{both} the cost of {100 * wish.power:.10g}% power for {effect}"
    return f"{both} {aim} within a budget of {money(request.total or 0)}"


def _claim(case: Case) -> str:
    """What is proven, as a clause."""
    given = case.given
    if isinstance(given, Result):
        return f"the schedule is {words.claim(given)}"
    if isinstance(given, Allocation):
        exact = ", in its exact shares," * (case.subjects not in (None, case.sized.subjects))
        return f"the allocation{exact} is {allocation_words.claim(given, basis_of(given).question)}"
    if wish := request_of(given).wish:
        return f"the power formula {claim_of(given).replace('that power', f'{100 * wish.power:.10g}% power')}"
    return f"the plan is {claim_of(given)}"


def methods(case: Case, stated: Sequence[Assumption], worst: Shift | None) -> tuple[str, list[str]]:
    """The paragraph, and the sources that it cites."""
    information = " and the quasi-likelihood information (Wedderburn, 1974)" * has_response(case.sized.model)
    design = case.sized.design
    search = " with branch and bound" * (
        isinstance(case.given, Plan) or design.certificate.relative_to == WHOLE
    )
    parts = [
        f"We will enrol {enrolment(case)}." * bool(case.subjects),
        schedule(case),
        f"{_purpose(case)}, using cvxdesign {__version__} with the mixed model of Freise et al. "
        f"(2022){information}.",
        "The assumptions were as follows.",
        *(each.text for each in stated),
        power(case, cited=True) * bool(case.subjects),
    ]
    if worst and case.subjects:
        parts.append(
            f"With one assumption of the model changed at a time, the lowest power was "
            f"{percent(worst.power)} ({worst.name}: {worst.value})."
        )
    if not _is_fixed(case):
        parts.append(
            f"A bound from the equivalence theorem (Kiefer and Wolfowitz, 1960){search} proves that, under "
            f"these assumptions, {_claim(case)}."
        )
    paragraph = " ".join(filter(None, parts))
    return paragraph, [source for cited, source in _SOURCES.items() if cited in paragraph]


def proven(case: Case) -> list[str]:
    design = case.sized.design
    remarks = source_of(design).remarks if isinstance(design, Result) else ()
    return [
        f"Under the assumptions above and by the stated aim, {_claim(case)}.",
        sentence(f"{'the' if isinstance(design, Result) else 'every'} schedule meets the stated limits"),
        *(remark for remark in remarks if "below" not in remark),
    ]


def not_proven(case: Case) -> Iterator[str]:
    model = case.sized.model
    yield "That the assumptions are true. If not, the best design and the power will differ."
    yield "The power and the standard errors. They come from a large-sample formula for this model."
    if isinstance(model, Several):
        yield f"Anything about models other than the {len(scenarios_of(model)[0]):,} that are listed."
    if has_response(model):
        yield (
            "That the design is best for a likelihood analysis. The proof is about the quasi-likelihood "
            "information, which never exceeds the Fisher information when the variances are known."
        )
    if case.given.status != "optimal":
        yield "That nothing better exists. The bound says how much better it could be at most."
    yield "The gain over the usual design, and the table of changed assumptions, which are calculations."
