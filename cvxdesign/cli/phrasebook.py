"""Advice that names a Python function, and the same advice for the command line. `wording.py` applies it.

Arguments such as `test="t"` and objects such as `Bounds(upper=1)` follow rules, and need no entry here.
"""

from __future__ import annotations

from typing import NamedTuple

from ..fitting.fit import CURVE_CALLS, CURVES


class Phrase(NamedTuple):
    """Some words of a message. They include enough of the sentence not to be taken for a user's name."""

    python: str
    command_line: str
    #: If given, it applies only to the commands that have this option. A later entry serves the others.
    option: str | None = None


_SIMULATE = "`cvxdesign report --runs 1000` on a saved result"
_NEEDS_PYTHON = f"Fit it in Python, or give one of: {', '.join(CURVES)}"
_SAMPLE_SIZE = "`cvxdesign sample-size`"
_SOLVE_EXACT = "`cvxdesign solve --exact`"

PHRASES = (
    # These are about whole numbers.
    Phrase("use solve_exact, or --exact", "use --exact", option="exact"),
    Phrase("use solve_exact, or --exact", f"use {_SOLVE_EXACT}"),
    Phrase("use solve_exact", "use --exact", option="exact"),
    Phrase("use solve_exact", f"use {_SOLVE_EXACT}"),
    Phrase("Use solve_exact()", f"Use {_SOLVE_EXACT}"),
    Phrase("that solve_exact found", "that branch and bound found"),
    Phrase("give solve_exact or the plan a higher time_limit", "give a higher --time-limit"),
    Phrase("Give the result of solve_exact() or round()", f"Save the result of {_SOLVE_EXACT}"),
    Phrase("let round() find allowed ones", f"let {_SOLVE_EXACT} find allowed ones"),
    # These are about simulation.
    Phrase(
        "with runs=1000 in plan_for_power or in a report, or with check_precision", "with --runs 1000", "runs"
    ),
    Phrase("with runs=1000 in plan_for_power or in a report, or with check_precision", f"with {_SIMULATE}"),
    Phrase("see check_precision or plan_for_power(runs=1000)", "add --runs 1000", option="report"),
    Phrase("see check_precision for how often", f"let {_SIMULATE} show how often"),
    Phrase("see check_precision or plan_for_power(runs=1000)", "use `cvxdesign plan --runs 1000`"),
    Phrase("see check_precision", f"simulate it with {_SIMULATE}"),
    Phrase("since check_precision refuses this plan", "since this plan cannot be simulated"),
    Phrase("Leave runs out, and call it yourself. It says", "Leave --runs out. The reason"),
    Phrase("Leave it out, or fit data from simulate(), whose fit has their standard errors", "Leave it out"),
    # These are about plans.
    Phrase("raise min_subjects", "raise --min-subjects", option="min_subjects"),
    Phrase("raise min_subjects", "enrol more subjects"),
    Phrase("Raise total", "Raise --total", option="total"),
    Phrase("use plan_for_budget or the command `cvxdesign plan`", "use `cvxdesign plan --total`"),
    # These are about sample sizes and goals.
    Phrase("give a schedule to sample_size", f"give a schedule to {_SAMPLE_SIZE}"),
    Phrase("give these counts to sample_size", f"give these counts to {_SAMPLE_SIZE}"),
    Phrase("a HalfWidth asks for none. Leave runs out", "a half-width asks for none. Ask for no runs"),
    Phrase("Choose a criterion that includes it, or give items", "Give items", option="report"),
    Phrase("Give numbers or NonInferiority", "Give plain effects or non-inferiority"),
    Phrase(
        "the prior itself as the effect, as in Normal(mean, sd)",
        "its mean and SD as --effect and --effect-sd",
    ),
    Phrase('with better="higher" or "lower"', "with --better higher or lower", option="better"),
    # These are about variance parameters.
    Phrase("use standard_errors(subjects, variances=True)", "use `cvxdesign power --variances`"),
    Phrase("use allocate(variances=True)", "use `cvxdesign allocate --variances`"),
    Phrase("with Problem(model, items).certify(result)", "in a study file of its own"),
    Phrase("Name the targets with of=", "Name one with --target"),
    # These are about counts and files.
    Phrase("use certify() on the allocation", "list them under the key own"),
    Phrase("groups=None does not fit", "the rows of own lack the key group"),
    Phrase("None, as the model has no arms", "no group, as the model has no arms"),
    Phrase("save problem.certify(result)", "use `cvxdesign check --save`"),
    Phrase("use load(path, verify=False)", "put them in a study file and run `cvxdesign check`"),
    Phrase("/ sum(counts)", "over their sum"),
    Phrase("as fit(..., unit=...) does", "as `cvxdesign fit --unit` does"),
    Phrase("or None for no limit", "or inf for no limit"),
    Phrase("Give None, a J×J matrix", "Leave it out, or give a J×J matrix"),
    Phrase("or None for normal scores", "or leave it out for normal scores"),
    Phrase("Give names or functions, or None for the usual ones", "Give names, or leave it out"),
    Phrase("or label them in a dict", "and no more"),
    Phrase("a dict or list of coefficients, or a function", "or a table or list of coefficients"),
    Phrase("Give a dict of names and models", "Give a table of names and models"),
    Phrase(
        "with Bayesian.from_prior(model, priors) or Maximin.from_grid(model, grid)", "with priors or a grid"
    ),
    Phrase("Give one: model=maximin.models[0]", "Check the counts in a study file with one of them"),
    # These are about pilot data.
    Phrase("with bayesian()", "with --bayesian 50"),
    Phrase("as in fit(..., times=[0, 6, 12])", "as in --visits 0 6 12"),
    Phrase("give positions from 0, as in subject=0, time=1, score=3", "add a line that names the columns"),
    *(Phrase(f"Give {call}", _NEEDS_PYTHON) for call in CURVE_CALLS.values()),
    Phrase("give subject=None", 'give --subject ""'),
    Phrase("give covariance=None", "give --covariance none"),
    Phrase("a dict of columns and times", "each column as COLUMN=TIME"),
    Phrase("a dict of columns and their times", "with each column as COLUMN=TIME"),
    Phrase("a dict of the columns and their times", "with each column as COLUMN=TIME"),
    Phrase("a dict of labels and their times", "with each label as LABEL=TIME"),
)
