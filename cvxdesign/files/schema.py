"""The shape of a saved result, format version 1. What passes here is safe to compute with."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from .. import checks
from ..checks import show
from ..outcome import APPROXIMATE, WHOLE
from .document import MAX_NODES, FormatError

MEASURES = ("determinant", "trace", "eigenvalue", "largest")
POOLINGS = ("geometric mean", "mean", "worst")
METHODS = ("lmi", "socp", "newton", "epigraph", "rounding", "branch and bound", "given")
_INF = math.inf


def _fail(where: str, value: Any, expected: str) -> FormatError:
    return FormatError(f"step 'format' failed: {where} is {show(value)}, but must be {expected}.")


def table(where: str, value: Any, *keys: str) -> list[Any]:
    """The values of a table that has exactly these keys."""
    if not isinstance(value, dict) or value.keys() != set(keys):
        found = list(value) if isinstance(value, dict) else value
        raise _fail(where, found, f"a table with the keys {', '.join(keys)}")
    return [value[key] for key in keys]


def listed(where: str, value: Any, length: int | None = None, most: int = checks.MAX_MODELS) -> list[Any]:
    """A list of this length, or else of 1 to `most` entries."""
    if not isinstance(value, list) or not (
        1 <= len(value) <= most if length is None else len(value) == length
    ):
        size = f"1 to {most:,} (the limit)" if length is None else length
        raise _fail(
            where,
            f"{len(value):,} entries" if isinstance(value, list) else value,
            f"a list of {size} entries",
        )
    return value


def numbers(
    where: str, value: Any, length: int, low: float = -_INF, high: float = _INF, whole: bool = False
) -> None:
    for entry in listed(where, value, length):
        if type(entry) not in ((int,) if whole else (int, float)) or not low <= entry <= high:
            raise _fail(f"an entry of {where}", entry, f"a {'whole ' * whole}number from {low:g} to {high:g}")


def matrix(where: str, value: Any, rows: int | None, columns: int | None = None) -> tuple[int, int]:
    """The shape of a matrix of numbers; None leaves a side open."""
    if listed(where, value, rows) and columns is None:
        columns = len(value[0]) if isinstance(value[0], list) else 0
    for row in value:
        numbers(where, row, columns or 0)
    return len(value), columns or 0


def word(where: str, value: Any, known: Iterable[Any]) -> None:
    if not any(value == each for each in known):
        raise _fail(where, value, " or ".join(map(repr, known)))


def check(document: Any) -> None:
    """Raise FormatError unless every part has its type, shape and sign."""
    parts = (
        "format",
        "format_version",
        "libraries",
        "problem",
        "counts",
        "claim",
        "report",
        "method",
        "matrices",
        "proof",
    )
    _, _, _, _, counts, claim, report, method, matrices, proof = table("the file", document, *parts)
    times = len(listed("counts", counts, most=checks.MAX_TIMES))
    numbers("counts", counts, times, 0)
    status, bound, relative_to, tolerance = table(
        "claim", claim, "status", "efficiency_bound", "relative_to", "tolerance"
    )
    numbers("claim.efficiency_bound and tolerance", [bound, tolerance], 2, 0, 1)
    word("claim.relative_to", relative_to, (APPROXIMATE, WHOLE))
    word("claim.status, for this bound,", status, ["optimal" if bound >= 1 - tolerance else "feasible"])

    measure, pooling, models, region = table("matrices", matrices, "measure", "pooling", "models", "region")
    word("matrices.measure", measure, MEASURES)
    word("matrices.pooling", pooling, POOLINGS)
    shapes = [
        _model(f"matrices.models[{k}]", model, times)
        for k, model in enumerate(listed("matrices.models", models))
    ]
    rows = _region(region, times)
    _report(report, method, times, len(models) if pooling == "worst" else None)

    keys = ["design", *(["classes", "tree"] if relative_to == WHOLE else ["bound"])]
    table("proof", proof, *keys, *["references"] * (pooling == "worst"))
    for shape, design in zip(shapes, listed("proof.design", proof["design"], len(shapes)), strict=True):
        _design("proof.design", design, shape, times)
    if pooling == "worst":
        for shape, reference in zip(
            shapes, listed("proof.references", proof["references"], len(shapes)), strict=True
        ):
            own, design, witness = table("proof.references", reference, "counts", "design", "bound")
            numbers("proof.references.counts", own, times, 0)
            _design("proof.references.design", design, shape, times)
            _witness("proof.references.bound", witness, [shape], times, rows, False)
    if relative_to == APPROXIMATE:
        _witness("proof.bound", proof["bound"], shapes, times, rows, False)
        return
    for members in listed("proof.classes", proof["classes"], most=times) if proof["classes"] != [] else ():
        numbers(
            "proof.classes", members, len(listed("proof.classes", members, most=times)), 0, times - 1, True
        )
    for index, node in enumerate(listed("proof.tree", proof["tree"], most=MAX_NODES)):
        where = f"proof.tree[{index}]"
        if isinstance(node, dict) and "split" in node:
            (split,) = table(where, node, "split")
            numbers(where, split, 2, 0, whole=True)
            numbers(where, split[:1], 1, 0, times - 1)
        elif node != {"empty": True}:
            _witness(where, node, shapes, times, rows, True)


Shape = tuple[int, int, list[int]]  # a model's parameters, its targets, and each block's random effects


def _model(where: str, model: Any, times: int) -> Shape:
    weight, targets, blocks = table(where, model, "weight", "targets", "blocks")
    numbers(f"{where}.weight", [weight], 1, math.ulp(0))
    size, width = matrix(f"{where}.targets", targets, None)
    listed(f"{where}.targets", targets[0])
    ranks = []
    for block in listed(f"{where}.blocks", blocks):
        names = "weight", "regressors", "precision", "nugget", "factor"
        weight, regressors, precision, nugget, factor = table(f"{where}.blocks", block, *names)
        numbers(f"{where}.blocks.weight", [weight], 1, math.ulp(0))
        matrix(f"{where}.blocks.regressors", regressors, times, size)
        numbers(f"{where}.blocks.precision", precision, times, 0)
        numbers(f"{where}.blocks.nugget", nugget, times, 0)
        ranks.append(matrix(f"{where}.blocks.factor", factor, times)[1])
    return size, width, ranks


def _region(region: Any, times: int) -> int:
    lower, upper, step, least, rows = table(
        "matrices.region", region, "lower", "upper", "step", "least", "rows"
    )
    for name, values, low in (
        ("lower", lower, 0),
        ("upper", upper, 0),
        ("step", step, 1),
        ("least", least, 1),
    ):
        numbers(f"matrices.region.{name}", values, times, low, whole=low == 1)
    if any(m % k for m, k in zip(least, step, strict=True)):
        raise _fail("matrices.region.least", least, "multiples of step")
    for row in listed("matrices.region.rows", rows):
        items, visits, limit = table("matrices.region.rows", row, "items", "visits", "limit")
        numbers("matrices.region.rows.items", items, times)
        numbers("matrices.region.rows.visits", visits, times, 0)
        numbers("matrices.region.rows.limit", [limit], 1)
    return len(rows)


def _report(report: Any, method: Any, times: int, maximin: int | None) -> None:
    names = "value", "sensitivity", "limit", "multipliers", "efficiencies", "least_favourable"
    value, sensitivity, limit, multipliers, *per_model = table("report", report, *names)
    numbers("report.value", [value], 1)
    matrix("report.sensitivity and limit", [sensitivity, limit], 2, times)
    if not isinstance(multipliers, dict):
        raise _fail("report.multipliers", multipliers, "a table")
    numbers("report.multipliers", list(multipliers.values()), len(multipliers))
    if maximin is None:
        word("report.efficiencies and least_favourable", per_model, [[None, None]])
    else:
        matrix("report.efficiencies and least_favourable", per_model, 2, maximin)
    name, *texts, steps, nodes = table(
        "method", method, "name", "solver", "solver_status", "stopped", "steps", "nodes"
    )
    word("method.name", name, METHODS)
    numbers("method.steps and nodes", [steps, nodes], 2, 0, whole=True)
    for text in texts:
        if text is not None and not (isinstance(text, str) and text.isprintable() and len(text) < 100):
            raise _fail("an entry of method", text, "a short text or null")


def _design(where: str, design: Any, shape: Shape, times: int) -> None:
    loss, estimator = table(where, design, "loss", "estimator")
    numbers(f"{where}.loss", [loss], 1, math.ulp(0))
    for entries in listed(f"{where}.estimator", estimator, len(shape[2])):
        matrix(f"{where}.estimator", entries, times, shape[1])


def _witness(where: str, witness: Any, shapes: list[Shape], times: int, rows: int, whole: bool) -> None:
    peaks, multipliers, directions, effects = table(
        where, witness, "peaks", "multipliers", "directions", "effects"
    )
    numbers(f"{where}.peaks", peaks, times, 0, whole=whole)
    numbers(f"{where}.multipliers", multipliers, rows)
    listed(f"{where}.directions", directions, len(shapes))
    listed(f"{where}.effects", effects, len(shapes))
    for (size, width, ranks), direction, blocks in zip(shapes, directions, effects, strict=True):
        matrix(f"{where}.directions", direction, size, width)
        for rank, entries in zip(ranks, listed(f"{where}.effects", blocks, len(ranks)), strict=True):
            matrix(f"{where}.effects", entries, rank, width)
