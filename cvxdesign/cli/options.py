"""The commands and their options."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from ..fitting.fit import CURVES
from ..fitting.variances import STRUCTURES
from ..heuristics.methods import METHODS as RIVALS
from ..solvers.methods import METHODS
from ..study.wald import TESTS
from ..support.checks import hint
from ..version import __version__
from . import allocations, designs, sizes, studies
from .output import FORMATS
from .words import is_file_name, number, share

_FIRST_STEPS = """first steps:
  cvxdesign init study.toml        (then edit the file)
  cvxdesign solve study.toml --exact --save plan.json
  cvxdesign verify plan.json
  cvxdesign report plan.json --target rate --effect 0.5

exit codes: 0 done, 1 failed proof, 2 bad input, 3 no design found, 130 interrupted
For a command's options, run: cvxdesign COMMAND --help"""
_PATH: dict[str, Any] = {"type": os.path.expanduser}
_FILE: dict[str, Any] = {**_PATH, "metavar": "FILE"}


class _Parser(argparse.ArgumentParser):
    _words: Sequence[str] = ()

    def _swallowed(self) -> str:
        """A sentence on a file that an option has taken as part of its list."""
        lists = {name for each in self._actions if each.nargs in ("+", "*") for name in each.option_strings}
        option = None
        for word in self._words:
            if word.startswith("--"):
                option = word
            elif option in lists and (is_file_name(word) or os.path.isfile(word)):
                return f". {option} took {word!r} as one of its values. Give the file before the options"
        return ""

    def error(self, message: str) -> NoReturn:
        if "arguments are required" in message:
            message += self._swallowed()
        self.exit(2, f"cvxdesign: error: {message.rstrip('.')}.\nFor help, run: {self.prog} --help\n")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Each command refuses unknown options itself, since only it can offer the nearest of its own."""
        self._words = args or ()
        options, unknown = super().parse_known_args(args, namespace)
        if unknown and unknown[0].startswith("-"):
            known = [word for action in self._actions for word in action.option_strings if len(word) > 2]
            self.error(f"{unknown[0]} is not an option here. {hint(unknown[0].split('=')[0], known)}")
        if unknown:
            self.error(f"{unknown[0]!r} is one argument too many. Put quotes around a name with spaces")
        return options, unknown


def parser() -> argparse.ArgumentParser:
    """The parser. It sets `run` to the function that takes the parsed options."""
    top = _Parser(
        prog="cvxdesign",
        description="Certified optimal designs for repeated testing and longitudinal studies.",
        epilog=_FIRST_STEPS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"cvxdesign {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(run: Callable[[argparse.Namespace], None], summary: str, study: bool = True) -> Any:
        description = f"{summary[0].upper()}{summary[1:]}."
        each = commands.add_parser(run.__name__, help=summary, description=description, allow_abbrev=False)
        each.set_defaults(run=run)
        if study:
            each.add_argument("study", help="the study file (TOML)", **_PATH)
        return each

    init = command(studies.init, "write a commented study file to start from", study=False)
    init.add_argument(
        "study", nargs="?", default="study.toml", help="its name (default: study.toml)", **_PATH
    )

    _fit_options(command(studies.fit, "write a study file from pilot data", study=False))

    solve = command(designs.solve, "find the best design, with a certificate")
    _solving(solve)
    _outputs(solve)

    check = command(designs.check, "say how good a design of your own is")
    check.add_argument("counts", nargs="+", help="the items at each time, as in: 25 25 0 50")
    _outputs(check)

    _power_options(command(sizes.power, "find the subjects that a test needs, or its power"))

    _plan_options(
        command(sizes.plan, "weigh subjects against items, for a whole study's budget or for a power")
    )

    _allocate_options(
        command(allocations.allocate, "put subjects on different schedules, with a certificate")
    )

    verify = command(designs.verify, "prove a saved result again, in exact arithmetic", study=False)
    verify.add_argument("result", help="a file that --save wrote (JSON)", **_PATH)
    _format(verify)

    _report_options(command(designs.report, "write a report for a proposal, as one HTML file", study=False))

    _compare_options(command(designs.compare, "score heuristics against the certified optimum", study=False))
    return top


def _format(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--format", type=str.lower, choices=FORMATS, default="table", help="of the output (default: table)"
    )


def _solving(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--exact", action="store_true", help="use the best design in whole numbers")
    add("--time-limit", type=number, metavar="SECONDS", help="for --exact (default: 30; inf for none)")
    add("--gap", type=number, help="for --exact: stop once an efficiency of 1 - GAP is proven")
    add("--method", type=str.lower, choices=METHODS, help="for a fractional design (default: auto)")


def _outputs(command: argparse.ArgumentParser) -> None:
    command.add_argument("--save", help="write the design and its proof, for verify (JSON)", **_FILE)
    command.add_argument("--plot", help="draw the design and its sensitivity (PNG, PDF or SVG)", **_FILE)
    _format(command)


def _test_options(add: Callable[..., object]) -> None:
    add(
        "--target",
        help='a parameter, or a contrast such as "treated.slope - control.slope" '
        "(default: the target of a COptimal criterion)",
    )
    add("--alpha", type=share, default=0.05, help="the test's level (default: 0.05)")
    add("--test", type=str.lower, choices=TESTS, default="z", help="t allows for few subjects (default: z)")
    add("--sides", type=int, choices=(1, 2), default=2, help="of the test (default: 2)")


def _power_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    _test_options(add)
    add("--effect", type=number, nargs="+", help="the target's true distance from the null value")
    add("--power", type=share, nargs="+", help="the power to reach (default: 0.8)")
    add(
        "--subjects",
        type=number,
        nargs="+",
        metavar="N",
        help="give the power, or else the detectable effect",
    )
    add("--variances", action="store_true", help="add the standard errors of the variance parameters")
    add("--counts", nargs="+", metavar="N", help="use this design, and not the best one")
    _solving(command)
    _format(command)


def _plan_options(command: argparse.ArgumentParser) -> None:
    goal = command.add_mutually_exclusive_group(required=True).add_argument
    goal("--total", "--budget", type=number, help="the whole study's budget: find the most precise plan")
    goal("--effect", type=number, help="the effect to detect: find the cheapest plan")
    add = command.add_argument_group("costs and limits").add_argument
    add("--subject-cost", type=number, required=True, metavar="COST", help="of enrolling one subject")
    add("--item-cost", nargs="+", default=["1"], metavar="COST", help="one, or one per time (default: 1)")
    add("--visit-cost", nargs="+", default=["0"], metavar="COST", help="one, or one per time (default: 0)")
    add("--min-subjects", type=number, default=1, metavar="N", help="the fewest to enrol")
    add("--max-subjects", type=number, metavar="N", help="the most that can be enrolled")
    add("--time-limit", type=number, default=30.0, metavar="SECONDS", help="default: 30; inf for none")
    add = command.add_argument_group("with --effect").add_argument
    _test_options(add)
    add("--power", type=share, default=0.8, help="the power to reach (default: 0.8)")
    add("--runs", type=number, default=0, metavar="N", help="add subjects until N simulated studies have it")
    add("--seed", type=int, metavar="N", help="of those simulations (default: a random one)")
    command.add_argument("--save", help="write the plan and its design's proof, for verify (JSON)", **_FILE)
    command.add_argument("--plot", help="draw plans with fewer and more subjects (PNG, PDF or SVG)", **_FILE)
    _format(command)


def _allocate_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("in place of the study file's [allocation]").add_argument
    add("--subjects", type=number, metavar="N", help="the number to enrol (default: find shares)")
    add(
        "--schedule",
        nargs="+",
        action="append",
        metavar="N",
        help="one candidate's items at each time; repeat it",
    )
    add("--choose-shares", action="store_true", default=None, help="choose the arms' sizes too")
    add("--max-schedules", type=number, metavar="N", help="the most different schedules")
    add("--variances", action="store_true", default=None, help="estimate the variance parameters well too")
    add = command.add_argument
    add("--time-limit", type=number, default=30.0, metavar="SECONDS", help="default: 30; inf for none")
    add("--gap", type=number, help="stop once an efficiency of 1 - GAP is proven")
    add("--save", help="write the allocation and its proof, for verify (JSON)", **_FILE)
    add("--plot", help="draw who is seen when (PNG, PDF or SVG)", **_FILE)
    _format(command)


def _report_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("result", help="a file that --save wrote (JSON)", **_PATH)
    add("page", nargs="?", help="the file to write (default: the same name, ending in .html)", **_PATH)
    add("--title", help="the study's name")
    add("--unit", help="the unit of the times, such as months, if the study has none")
    add = command.add_argument_group("the test; a plan for power brings its own").add_argument
    _test_options(add)
    command.set_defaults(alpha=None, test=None, sides=None)
    add("--effect", type=number, help="the target's true distance from the null value")
    add("--subjects", type=number, metavar="N", help="the number enrolled (default: enough for the power)")
    add("--power", type=share, help="the power to reach (default: 0.8)")
    add("--runs", type=number, default=0, metavar="N", help="add the power in N simulated studies")
    add("--seed", type=int, metavar="N", help="of those simulations (default: a random one)")


def _compare_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("studies", nargs="+", metavar="study", help="one study file, or several to summarise", **_PATH)
    add("--methods", nargs="+", metavar="NAME", help=f"of: {', '.join(RIVALS)} (default: the usual ones)")
    add("--seed", type=int, nargs="+", metavar="N", help="one seed or several (default: a random one)")
    add("--exact", action="store_true", help="compare designs in whole numbers")
    add("--time-limit", type=number, default=10.0, metavar="SECONDS", help="for each run (default: 10)")
    add("--plot", help="draw the convergence; for several runs, the profile (PNG, PDF or SVG)", **_FILE)
    _format(command)


def _fit_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("data", help="the pilot data (CSV, TSV, xlsx, SPSS, Stata or SAS)", **_PATH)
    add("study", nargs="?", default="study.toml", help="the file to write (default: study.toml)", **_PATH)
    add("--curve", default="line", help=f"{', '.join(CURVES)} (default: line)")
    add(
        "--covariance",
        default="intercept",
        help=f"{', '.join(STRUCTURES)}, or a sum such as intercept+ar1 (default: intercept)",
    )
    add("--method", default="ML", help="ML or REML (default: ML)")
    add(
        "--response",
        default="normal",
        help="normal, binary for scores of 0 and 1, or poisson (default: normal)",
    )
    add("--plot", help="draw the fit over the data (PNG, PDF or SVG)", **_FILE)

    add = command.add_argument_group("the data").add_argument
    add("--subject", action="append", metavar="COLUMN", help="the column of subjects; repeat it for several")
    for column in ("time", "score"):
        add(
            f"--{column}",
            default=column,
            metavar="COLUMN",
            help=f"the column of {column}s (default: {column})",
        )
    add("--group", metavar="COLUMN", help="the column of arms, each of which gets its own curve")
    add("--covariates", nargs="+", default=(), metavar="COLUMN", help="columns that shift the mean")
    add("--difficulty", metavar="COLUMN", help="the column of known item difficulties")
    add("--discrimination", metavar="COLUMN", help="that of known discriminations, for --response binary")
    add("--guessing", metavar="COLUMN", help="that of known chances of guessing, for --response binary")
    add("--wide", nargs="*", metavar="COLUMN", help="one column per time; list them, or give COLUMN=TIME")
    add("--visits", nargs="+", metavar="T", help="the pilot's planned times, or LABEL=TIME for its labels")
    add("--origin", help="count time from the first of each 'subject', or of the 'study'")
    add("--unit", help="count dates in hours, days, weeks, months or years (default: days)")
    add("--missing", nargs="+", default=(), metavar="CODE", help="further codes for a missing value")
    add("--decimal", metavar="MARK", help="'.' or ',', where the data leave it open")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd, where the dates leave it open")
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    add("--encoding", help="a text file's encoding, such as cp1251")

    add = command.add_argument_group("the planned study").add_argument
    add("--times", nargs="+", metavar="T", help="the times at which you could test (default: the pilot's)")
    add("--items", type=number, metavar="N", help="the items per subject (default: the pilot's mean)")
    add("--shares", nargs="+", metavar="N", help="of the arms, such as 1 1 (default: the pilot's)")
    add("--retention", nargs="+", metavar="SHARE", help="'observed', or one per time (default: no dropout)")
    add(
        "--bayesian", type=number, metavar="N", help="write N models, spread as the estimates' uncertainty is"
    )
