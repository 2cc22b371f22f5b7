"""The commands and their options. Those of a test are in `power_options.py`, and `fit` has its own file."""

from __future__ import annotations

import argparse
from collections.abc import Callable

from ..heuristics.methods import METHODS as HEURISTICS
from ..solvers.methods import METHODS
from ..study.requirements import RULES
from ..support.phrases import sentence
from ..version import __version__
from . import allocations, comparisons, designs, power_options, powers, saved_files, sizes, studies
from .advice import AdvisingParser
from .fit_options import fit_options
from .output import FORMATS
from .parsing import FILE, PATH, number, share

#: The general help ends with this text.
_FIRST_STEPS = """first steps, for the subjects that a trial needs:
  cvxdesign init --trial           (then edit trial.toml)
  cvxdesign sample-size trial.toml --report trial.html

and for the best design:
  cvxdesign init study.toml        (then edit the file)
  cvxdesign solve study.toml --exact --save plan.json
  cvxdesign verify plan.json
  cvxdesign report plan.json --target rate --effect 0.5

exit codes: 0 done, 1 failed proof, 2 bad input, 3 no design found, 130 interrupted
For a command's options, run: cvxdesign COMMAND --help"""
#: The search for a plan or an allocation stops after this many seconds, unless `--time-limit` is given.
_SEARCH_SECONDS = 30.0
#: Each run of a heuristic stops after this many seconds, unless `--time-limit` is given.
_HEURISTIC_SECONDS = 10.0


def parser() -> argparse.ArgumentParser:
    """The parser. It sets `run` to the function that takes the parsed options."""
    top = AdvisingParser(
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
        """A command has the name of the function that runs it, with a hyphen or an underscore."""
        name = run.__name__.replace("_", "-")
        aliases = [] if name == run.__name__ else [run.__name__]
        command = commands.add_parser(
            name, aliases=aliases, help=summary, description=sentence(summary), allow_abbrev=False
        )
        command.set_defaults(run=run)
        add_options(command)

    add_command(studies.init, _init_options, "write a commented study file to start from")
    add_command(studies.fit, fit_options, "write a study file from pilot data")
    add_command(sizes.sample_size, _sample_size_options, "find the subjects that a fixed schedule needs")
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
    command.add_argument("study", help="the study file (TOML)", **PATH)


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
    command.add_argument("--save", help="write the design and its proof, for verify (JSON)", **FILE)
    command.add_argument("--plot", help="draw the design and its sensitivity (PNG, PDF or SVG)", **FILE)
    _format_option(command)


def _time_limit_option(add: power_options.AddOption) -> None:
    """That of a plan or an allocation."""
    add(
        "--time-limit",
        type=number,
        default=_SEARCH_SECONDS,
        metavar="SECONDS",
        help="default: 30; inf for none",
    )


# The options of each command.


def _init_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("study", nargs="?", help="its name (default: study.toml, or trial.toml)", **PATH)
    add("--trial", action="store_true", help="write a two-arm trial, for sample-size")


def _sample_size_options(command: argparse.ArgumentParser) -> None:
    _study_argument(command)

    add = command.add_argument_group("in place of the study file's [sample_size]").add_argument
    power_options.several_targets(add)
    add("--require", type=str.lower, choices=RULES, help="which of several must succeed (default: each)")
    add(
        "--effect",
        type=number,
        nargs="+",
        action="extend",
        help="the target's true value, or one for each target (default: that in the model)",
    )
    add("--counts", nargs="+", metavar="N", help="the measurements: one number, or one per time (default: 1)")
    add("--subjects", type=number, metavar="N", help="give the power of so many, in all arms together")
    power_options.level_and_kind(add, "t for normal scores")
    power_options.power_and_runs(add)
    power_options.goals(command)

    add = command.add_argument
    add("--report", help="write a report for a protocol (HTML)", **FILE)
    add("--save", help="write the sample size, for verify and report (JSON)", **FILE)
    add("--plot", help="draw the power against the subjects (PNG, PDF or SVG)", **FILE)
    _format_option(command)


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
    power_options.one_target(add)
    power_options.level_and_kind(add)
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
    power_options.goals(command)
    _search_options(command)
    _format_option(command)


def _plan_options(command: argparse.ArgumentParser) -> None:
    _study_argument(command)

    add = command.add_mutually_exclusive_group().add_argument
    add("--total", "--budget", type=number, help="the whole study's budget: find the most precise plan")
    add(
        "--effect",
        type=number,
        action="append",
        help="the effect to detect: find the cheapest plan; repeat it for each target",
    )

    add = command.add_argument_group("costs and limits").add_argument
    add("--subject-cost", type=number, required=True, metavar="COST", help="of enrolling one subject")
    add("--item-cost", nargs="+", default=["1"], metavar="COST", help="one, or one per time (default: 1)")
    add("--visit-cost", nargs="+", default=["0"], metavar="COST", help="one, or one per time (default: 0)")
    add("--min-subjects", type=number, default=1, metavar="N", help="the fewest to enrol")
    add("--max-subjects", type=number, metavar="N", help="the most that can be enrolled")
    add("--cluster-cost", type=number, default=0, metavar="COST", help="of enrolling a cluster (default: 0)")
    add(
        "--cluster-sizes",
        nargs="+",
        metavar="SIZE",
        help="to choose from, such as 10 20 30, or 5-40 for a range",
    )
    _time_limit_option(add)

    add = command.add_argument_group("with --effect, a goal, or the study file's [sample_size]").add_argument
    power_options.several_targets(add)
    power_options.level_and_kind(add)
    power_options.power_and_runs(add)
    power_options.goals(command)

    add = command.add_argument
    add("--save", help="write the plan and its design's proof, for verify (JSON)", **FILE)
    add("--plot", help="draw plans with fewer and more subjects (PNG, PDF or SVG)", **FILE)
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
    add("--save", help="write the allocation and its proof, for verify (JSON)", **FILE)
    add("--plot", help="draw who is seen when (PNG, PDF or SVG)", **FILE)
    _format_option(command)


def _verify_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("result", help="a file that --save wrote (JSON)", **PATH)
    _format_option(command)


def _report_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("result", help="a file that --save wrote (JSON)", **PATH)
    add("page", nargs="?", help="the file to write (default: the same name, ending in .html)", **PATH)
    add("--title", help="the study's name")
    add("--unit", help="the unit of the times, such as months, if the study has none")

    add = command.add_argument_group(
        "the test; a sample size or a plan for power brings its own"
    ).add_argument
    power_options.one_target(add)
    power_options.level_and_kind(add, "z")
    add("--effect", type=number, help="the target's true distance from the null value")
    add("--subjects", type=number, metavar="N", help="the number enrolled (default: enough for the power)")
    power_options.power_and_runs(add, runs="add the power in N simulated studies")
    power_options.goals(command)


def _compare_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("studies", nargs="+", metavar="study", help="one study file, or several to summarise", **PATH)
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
    add("--plot", help="draw the convergence; for several runs, the profile (PNG, PDF or SVG)", **FILE)
    _format_option(command)
