"""The commands and their options, as a parser whose errors say how to mend the command line."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from ..fitting.fit import CURVES
from ..fitting.variances import STRUCTURES
from ..heuristics.methods import METHODS as HEURISTICS
from ..solvers.methods import METHODS
from ..study.wald import TESTS
from ..support.checks import hint
from ..support.phrases import sentence
from ..version import __version__
from . import allocations, comparisons, designs, powers, saved_files, sizes, studies
from .output import FORMATS
from .parsing import is_file_name, number, share
from .sizes import TEST_DEFAULTS

#: The general help ends with this text.
_FIRST_STEPS = """first steps:
  cvxdesign init study.toml        (then edit the file)
  cvxdesign solve study.toml --exact --save plan.json
  cvxdesign verify plan.json
  cvxdesign report plan.json --target rate --effect 0.5

exit codes: 0 done, 1 failed proof, 2 bad input, 3 no design found, 130 interrupted
For a command's options, run: cvxdesign COMMAND --help"""
#: An argument with these settings is a path, in which ~ stands for the home folder.
_PATH: dict[str, Any] = {"type": os.path.expanduser}
#: An option with these settings takes such a path, which the help calls FILE.
_FILE: dict[str, Any] = {**_PATH, "metavar": "FILE"}
#: The search for a plan or an allocation stops after this many seconds, unless `--time-limit` is given.
_SEARCH_SECONDS = 30.0
#: Each run of a heuristic stops after this many seconds, unless `--time-limit` is given.
_HEURISTIC_SECONDS = 10.0


class _Parser(argparse.ArgumentParser):
    """A parser that answers a mistake with advice, in place of the whole usage text."""

    #: The words that are being parsed. An error looks among them for its cause.
    _words: Sequence[str] = ()

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Each command refuses unknown options itself, since only it can offer the nearest of its own."""
        self._words = args or ()
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self._refuse_unknown(unknown[0])
        return options, unknown

    def error(self, message: str) -> NoReturn:
        if "arguments are required" in message:
            message += self._advice_on_misplaced_file()
        self.exit(2, f"cvxdesign: error: {message.rstrip('.')}.\nFor help, run: {self.prog} --help\n")

    def _refuse_unknown(self, word: str) -> NoReturn:
        if not word.startswith("-"):
            self.error(f"{word!r} is one argument too many. Put quotes around a name with spaces")
        names = [name for action in self._actions for name in action.option_strings]
        long_names = [name for name in names if name.startswith("--")]
        typed_name, _, _ = word.partition("=")
        self.error(f"{word} is not an option here. {hint(typed_name, long_names)}")

    def _advice_on_misplaced_file(self) -> str:
        """A sentence to append if an option has taken a file's name into its list, and else nothing."""
        list_actions = [action for action in self._actions if action.nargs in ("+", "*")]
        list_options = {name for action in list_actions for name in action.option_strings}
        option = None
        for word in self._words:
            if word.startswith("--"):
                option = word
            elif option in list_options and (is_file_name(word) or os.path.isfile(word)):
                return f". {option} took {word!r} as one of its values. Give the file before the options"
        return ""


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

    def add_command(
        run: Callable[[argparse.Namespace], None],
        add_options: Callable[[argparse.ArgumentParser], None],
        summary: str,
    ) -> None:
        """A command has the name of the function that runs it."""
        command = commands.add_parser(
            run.__name__, help=summary, description=sentence(summary), allow_abbrev=False
        )
        command.set_defaults(run=run)
        add_options(command)

    add_command(studies.init, _init_options, "write a commented study file to start from")
    add_command(studies.fit, _fit_options, "write a study file from pilot data")
    add_command(designs.solve, _solve_options, "find the best design, with a certificate")
    add_command(designs.check, _check_options, "say how good a design of your own is")
    add_command(powers.power, _power_options, "find the subjects that a test needs, or its power")
    add_command(
        sizes.plan, _plan_options, "weigh subjects against items, for a whole study's budget or for a power"
    )
    add_command(
        allocations.allocate, _allocate_options, "put subjects on different schedules, with a certificate"
    )
    add_command(saved_files.verify, _verify_options, "prove a saved result again, in exact arithmetic")
    add_command(saved_files.report, _report_options, "write a report for a proposal, as one HTML file")
    add_command(comparisons.compare, _compare_options, "score heuristics against the certified optimum")
    return top


# The options that several commands share.


def _study_argument(command: argparse.ArgumentParser) -> None:
    command.add_argument("study", help="the study file (TOML)", **_PATH)


def _format_option(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--format", type=str.lower, choices=FORMATS, default="table", help="of the output (default: table)"
    )


def _search_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--exact", action="store_true", help="use the best design in whole numbers")
    add("--time-limit", type=number, metavar="SECONDS", help="for --exact (default: 30; inf for none)")
    add("--gap", type=number, help="for --exact: stop once an efficiency of 1 - GAP is proven")
    add("--method", type=str.lower, choices=METHODS, help="for a fractional design (default: auto)")


def _output_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--save", help="write the design and its proof, for verify (JSON)", **_FILE)
    command.add_argument("--plot", help="draw the design and its sensitivity (PNG, PDF or SVG)", **_FILE)
    _format_option(command)


def _time_limit_option(add: Callable[..., object]) -> None:
    """That of a plan or an allocation. `add` is as in `_test_options`."""
    add(
        "--time-limit",
        type=number,
        default=_SEARCH_SECONDS,
        metavar="SECONDS",
        help="default: 30; inf for none",
    )


def _test_options(add: Callable[..., object]) -> None:
    """`add` is the `add_argument` of the command, or of the group that lists these in the help."""
    add(
        "--target",
        help='a parameter, or a contrast such as "treated.slope - control.slope" '
        "(default: the target of a COptimal criterion)",
    )
    add("--alpha", type=share, default=TEST_DEFAULTS["alpha"], help="the test's level (default: 0.05)")
    add(
        "--test",
        type=str.lower,
        choices=TESTS,
        default=TEST_DEFAULTS["test"],
        help="t allows for few subjects (default: z)",
    )
    add("--sides", type=int, choices=(1, 2), default=TEST_DEFAULTS["sides"], help="of the test (default: 2)")


# The options of each command.


def _init_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("study", nargs="?", default="study.toml", help="its name (default: study.toml)", **_PATH)


def _solve_options(command: argparse.ArgumentParser) -> None:
    _study_argument(command)
    _search_options(command)
    _output_options(command)


def _check_options(command: argparse.ArgumentParser) -> None:
    _study_argument(command)
    command.add_argument("counts", nargs="+", help="the items at each time, as in: 25 25 0 50")
    _output_options(command)


def _power_options(command: argparse.ArgumentParser) -> None:
    _study_argument(command)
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
    _search_options(command)
    _format_option(command)


def _plan_options(command: argparse.ArgumentParser) -> None:
    _study_argument(command)

    add = command.add_mutually_exclusive_group(required=True).add_argument
    add("--total", "--budget", type=number, help="the whole study's budget: find the most precise plan")
    add("--effect", type=number, help="the effect to detect: find the cheapest plan")

    add = command.add_argument_group("costs and limits").add_argument
    add("--subject-cost", type=number, required=True, metavar="COST", help="of enrolling one subject")
    add("--item-cost", nargs="+", default=["1"], metavar="COST", help="one, or one per time (default: 1)")
    add("--visit-cost", nargs="+", default=["0"], metavar="COST", help="one, or one per time (default: 0)")
    add("--min-subjects", type=number, default=1, metavar="N", help="the fewest to enrol")
    add("--max-subjects", type=number, metavar="N", help="the most that can be enrolled")
    _time_limit_option(add)

    add = command.add_argument_group("with --effect").add_argument
    _test_options(add)
    add("--power", type=share, default=TEST_DEFAULTS["power"], help="the power to reach (default: 0.8)")
    add(
        "--runs",
        type=number,
        default=TEST_DEFAULTS["runs"],
        metavar="N",
        help="add subjects until N simulated studies have it",
    )
    add("--seed", type=int, metavar="N", help="of those simulations (default: a random one)")

    add = command.add_argument
    add("--save", help="write the plan and its design's proof, for verify (JSON)", **_FILE)
    add("--plot", help="draw plans with fewer and more subjects (PNG, PDF or SVG)", **_FILE)
    _format_option(command)


def _allocate_options(command: argparse.ArgumentParser) -> None:
    _study_argument(command)

    # These are all None unless they are given, even the switches, so that the study file's values stand.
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
    _time_limit_option(add)
    add("--gap", type=number, help="stop once an efficiency of 1 - GAP is proven")
    add("--save", help="write the allocation and its proof, for verify (JSON)", **_FILE)
    add("--plot", help="draw who is seen when (PNG, PDF or SVG)", **_FILE)
    _format_option(command)


def _verify_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("result", help="a file that --save wrote (JSON)", **_PATH)
    _format_option(command)


def _report_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("result", help="a file that --save wrote (JSON)", **_PATH)
    add("page", nargs="?", help="the file to write (default: the same name, ending in .html)", **_PATH)
    add("--title", help="the study's name")
    add("--unit", help="the unit of the times, such as months, if the study has none")

    add = command.add_argument_group("the test; a plan for power brings its own").add_argument
    _test_options(add)
    command.set_defaults(alpha=None, test=None, sides=None)  # so that a saved plan's own test stands
    add("--effect", type=number, help="the target's true distance from the null value")
    add("--subjects", type=number, metavar="N", help="the number enrolled (default: enough for the power)")
    add("--power", type=share, help="the power to reach (default: 0.8)")
    add("--runs", type=number, default=0, metavar="N", help="add the power in N simulated studies")
    add("--seed", type=int, metavar="N", help="of those simulations (default: a random one)")


def _compare_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("studies", nargs="+", metavar="study", help="one study file, or several to summarise", **_PATH)
    add("--methods", nargs="+", metavar="NAME", help=f"of: {', '.join(HEURISTICS)} (default: the usual ones)")
    add("--seed", type=int, nargs="+", metavar="N", help="one seed or several (default: a random one)")
    add("--exact", action="store_true", help="compare designs in whole numbers")
    add(
        "--time-limit",
        type=number,
        default=_HEURISTIC_SECONDS,
        metavar="SECONDS",
        help="for each run (default: 10)",
    )
    add("--plot", help="draw the convergence; for several runs, the profile (PNG, PDF or SVG)", **_FILE)
    _format_option(command)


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
        help="normal, binary for scores of 0 and 1 or with --steps, or poisson (default: normal)",
    )
    add("--plot", help="draw the fit over the data (PNG, PDF or SVG)", **_FILE)
    _pilot_data_options(command)
    _planned_study_options(command)


def _pilot_data_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the data").add_argument
    add("--subject", action="append", metavar="COLUMN", help="the column of subjects; repeat it for several")
    add("--time", default="time", metavar="COLUMN", help="the column of times (default: time)")
    add("--score", default="score", metavar="COLUMN", help="the column of scores (default: score)")
    add("--group", metavar="COLUMN", help="the column of arms, each of which gets its own curve")
    add("--covariates", nargs="+", default=(), metavar="COLUMN", help="columns that shift the mean")
    add(
        "--where",
        nargs="+",
        action="extend",
        metavar="COLUMN=VALUE",
        help="keep the rows that match, as in PARAMCD=SYSBP AVISITN=0 4 8 DTYPE=None (an empty cell)",
    )
    add("--difficulty", metavar="COLUMN", help="the column of known item difficulties")
    add("--discrimination", metavar="COLUMN", help="that of known discriminations, for --response binary")
    add("--guessing", metavar="COLUMN", help="that of known chances of guessing, for --response binary")
    add("--steps", nargs="+", metavar="COLUMN", help="the columns of known steps, for --response binary")
    add("--scoring", default="partial-credit", help="partial-credit (the default) or graded, for --steps")
    add("--wide", nargs="*", metavar="COLUMN", help="one column per time; list them, or give COLUMN=TIME")
    add("--visits", nargs="+", metavar="T", help="the pilot's planned times, or LABEL=TIME for its labels")
    add("--origin", help="count time from the first of each 'subject', or of the 'study'")
    add("--unit", help="count dates in hours, days, weeks, months or years (default: days)")
    add("--missing", nargs="+", default=(), metavar="CODE", help="further codes for a missing value")
    add("--decimal", metavar="MARK", help="'.' or ',', where the data leave it open")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd, where the dates leave it open")
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    add("--encoding", help="the encoding of the file's text, such as cp1251")


def _planned_study_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the planned study").add_argument
    add("--times", nargs="+", metavar="T", help="the times at which you could test (default: the pilot's)")
    add("--items", type=number, metavar="N", help="the items per subject (default: the pilot's mean)")
    add("--shares", nargs="+", metavar="N", help="of the arms, such as 1 1 (default: the pilot's)")
    add("--retention", nargs="+", metavar="SHARE", help="'observed', or one per time (default: no dropout)")
    add(
        "--bayesian", type=number, metavar="N", help="write N models, spread as the estimates' uncertainty is"
    )
