"""Opening saved results, plans and allocations, and study files."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..constraints import Budget
from ..errors import InputError, VerificationError
from ..files.studies.nodes import DataNode
from ..files.studies.toml_file import StudyFile, read_study_file
from ..files.text import FilePath
from ..planning.fixed import fixed_schedule
from ..saved import document, sample_sizes
from ..saved.allocation_loading import allocation_from
from ..saved.loading import design_from
from ..saved.plans import plan_from
from ..support.checks import show
from .allocation import Allocation
from .plan import Plan, as_plan, as_result
from .problem import Problem
from .promotion import promoted
from .result import Result
from .sample_size import FixedPlan

_WAY_OUT = "For the stated problem and the counts with a bound computed afresh, use load(path, verify=False)."


def verify(path: str | os.PathLike[str]) -> float:
    """Re-prove a saved result in exact rational arithmetic, and return the efficiency bound that was proved.

    It needs no conic solver. The stored matrices are compared with those of the stated problem, and the
    proof must cover the difference. For a plan, that proves its design, and the search over the numbers of
    subjects is run again in floats; the bound is the plan's. A sample size for a fixed schedule claims no
    optimum, so its power is worked out again in floats, and the bound is 0.

    Returns:
        A number from 0 to 1.

    Raises:
        VerificationError: If the file cannot be read or does not prove its claim. It names the step.

    Example:
        >>> design.save("design.json")
        >>> cd.verify("design.json") > 0.999999
        True
    """
    loaded = load(path)
    if isinstance(loaded, Plan):
        return loaded.efficiency_bound or 0.0
    return loaded.certificate.efficiency_bound


def load(path: str | os.PathLike[str], verify: bool = True) -> Any:
    """The `Result`, `Plan` or `Allocation` in a saved file. It is verified first.

    With `verify=False` the file's proof and claim are ignored. The result has the stated problem and the
    counts, with a bound that is computed afresh: by a search, if the file compares with whole numbers.

    Returns:
        What was saved.

    Example:
        >>> design.save("design.json")
        >>> cd.load("design.json") == design
        True
    """
    if not isinstance(verify, bool | np.bool_):
        raise InputError(f"verify={show(verify)} is not a truth value. Give True or False.")
    data = document.read(path)
    try:
        return _opened(data, verify)
    except VerificationError as error:
        kind = document.FormatError if isinstance(error, document.FormatError) else VerificationError
        way_out = f" {_WAY_OUT}" if verify else ""
        raise kind(f"{os.fspath(path)}: {error}{way_out}") from None


def _opened(data: dict[str, Any], verify: bool) -> Result | Plan | Allocation:
    """Format version 1 has only results. A later file says by a part of its own what else it is."""
    later_format = data["format_version"] > 1
    if later_format and sample_sizes.PART in data:
        return FixedPlan(sample_sizes.study_from(data, verify))
    if later_format and "allocation" in data:
        record = allocation_from(data, verify)
        return promoted(Allocation, record, problem=promoted(Problem, record.problem))
    if later_format and "plan" in data:
        plan = data.pop("plan")
        return as_plan(plan_from(plan, design_from(data, verify), verify))
    return as_result(design_from(data, verify))


def read_study(path: FilePath) -> Problem:
    """The problem that a study file states. Each error names the file, and the key or the line.

    A file with a table `sample_size` needs no items and no criterion. Its problem is then to share out as
    many measurements as that schedule has, for that target.

    Returns:
        A `Problem`.

    Example:
        >>> cd.read_study("examples/study.toml") == problem
        True
    """
    return problem_of(read_study_file(path), path)


def problem_of(study: StudyFile, path: FilePath, own_counts: Sequence[float] = ()) -> Problem:
    """That problem, for a file that has been read from `path`.

    A user's `own_counts`, which are to be judged, take the place of the schedule in the table `sample_size`.
    """
    stated = study.problem
    has_budget = any(isinstance(constraint, Budget) for constraint in stated.constraints)
    if study.has_items or has_budget or not study.sample_size:
        return promoted(Problem, stated)
    items = sum(own_counts)
    if not items > 0:  # own counts without a total are refused where they are judged
        counts = DataNode(study.sample_size.get("counts", 1), os.fspath(path), "sample_size.counts")
        items = int(counts.call(fixed_schedule, stated.model, counts.value).rows[0].counts.sum())
    top = DataNode(None, os.fspath(path))
    return top.call(Problem, stated.model, items, stated.criterion, stated.constraints)
