"""The options that state a test and its goal, which `sample-size`, `power`, `plan` and `report` share.

Each is None unless it is given, so that the values of a study file or a saved plan stand.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable

from ..study.requirements import ADJUSTMENTS
from ..study.wald import TESTS
from .parsing import number, share

#: The `add_argument` of a command, or of the group that lists some of its options in the help.
AddOption = Callable[..., object]

#: The help says this of a target.
_TARGET = (
    'a parameter, or a contrast such as "treated.slope - control.slope" or "drug(8) - placebo(8)" '
    "(default: the target of [sample_size], or of a COptimal criterion)"
)


def one_target(add: AddOption) -> None:
    add("--target", help=_TARGET)


def several_targets(add: AddOption) -> None:
    add("--target", action="append", help=f"{_TARGET}; repeat it for several")
    add("--adjust", type=str.lower, choices=ADJUSTMENTS, help="how several share alpha (default: dunnett)")


def level_and_kind(add: AddOption, usual_test: str = "z, or as in [sample_size]") -> None:
    add("--alpha", type=share, help="the test's level (default: 0.05)")
    add("--test", type=str.lower, choices=TESTS, help=f"t allows for few subjects (default: {usual_test})")
    add("--sides", type=int, choices=(1, 2), help="of the test (default: 2)")


def power_and_runs(add: AddOption, runs: str = "add subjects until N simulated studies have it") -> None:
    """`runs` is the help of that option."""
    add("--power", type=share, help="the power to reach (default: 0.8)")
    add("--runs", type=number, metavar="N", help=runs)
    add("--seed", type=int, metavar="N", help="of those simulations (default: a random one)")


def goals(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("goals other than rejecting zero; --effect is then the true value")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--non-inferiority",
        type=number,
        metavar="MARGIN",
        help="show that the target is not worse by so much",
    )
    add(
        "--equivalence",
        type=number,
        nargs="+",
        metavar="MARGIN",
        help="show that it lies within one margin of zero, or between two",
    )
    add("--half-width", type=number, metavar="WIDTH", help="get an interval that reaches so far to each side")
    add(
        "--effect-sd",
        type=number,
        metavar="SD",
        help="average the power over so uncertain an effect (assurance)",
    )
    group.add_argument(
        "--better",
        type=str.lower,
        choices=("higher", "lower"),
        help="the good side, for --non-inferiority (default: higher)",
    )
