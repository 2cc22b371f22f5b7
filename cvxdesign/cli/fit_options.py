"""The options of the command `fit`."""

from __future__ import annotations

import argparse

from ..fitting.cluster_structure import CLUSTER_STRUCTURES
from ..fitting.fit import CURVES
from ..fitting.variances import STRUCTURES
from .parsing import FILE, PATH, number


def fit_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("data", help="the pilot data (CSV, TSV, xlsx, SPSS, Stata or SAS)", **PATH)
    add("study", nargs="?", default="study.toml", help="the file to write (default: study.toml)", **PATH)
    add("--curve", default="line", help=f"{', '.join(CURVES)} (default: line)")
    add(
        "--covariance",
        default="intercept",
        help=f"{', '.join(STRUCTURES)}, or a sum such as intercept+ar1 (default: intercept)",
    )
    add(
        "--cluster-covariance",
        default="intercept",
        metavar="NAME",
        help=f"{' or '.join(CLUSTER_STRUCTURES)}, for --cluster (default: intercept)",
    )
    add("--method", default="ML", help="ML or REML (default: ML)")
    add(
        "--response",
        default="normal",
        help="normal, binary for scores of 0 and 1 or with --steps, or poisson (default: normal)",
    )
    add("--plot", help="draw the fit over the data (PNG, PDF or SVG)", **FILE)
    _pilot_data_options(command)
    _planned_study_options(command)


def _pilot_data_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the data").add_argument
    add("--subject", action="append", metavar="COLUMN", help="the column of subjects; repeat it for several")
    add("--time", default="time", metavar="COLUMN", help="the column of times (default: time)")
    add("--score", default="score", metavar="COLUMN", help="the column of scores (default: score)")
    add("--group", metavar="COLUMN", help="the column of arms, each of which gets its own curve")
    add(
        "--cluster", metavar="COLUMN", help="the column of clusters, such as schools; ids may restart in each"
    )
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
        "--attendance",
        nargs="+",
        metavar="SHARE",
        help="'observed', one chance of coming to a visit, or one per time (default: none is missed)",
    )
    add(
        "--bayesian", type=number, metavar="N", help="write N models, spread as the estimates' uncertainty is"
    )
