"""The shape of a saved result. What passes here is safe to compute with."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from ..design.certificate import FRACTIONAL, WHOLE
from ..errors import VerificationError
from ..model.points import MAX_POINTS
from ..solvers.conic import SOLVERS
from ..support import checks
from ..support.checks import show
from ..support.clock import STOP_REASONS
from .document import MAX_NODES, FormatError

MEASURES = ("determinant", "trace", "eigenvalue", "largest")
POOLINGS = ("geometric mean", "mean", "worst")
METHODS = ("lmi", "socp", "newton", "epigraph", "rounding", "branch and bound", "given")
#: CVXPY's words for a run that gave a design.
_STATUSES = ("optimal", "optimal_inaccurate", "user_limit")
#: The keys that cover all rivals, without and with whole numbers.
_COVER = (["bound"], ["classes", "tree"])
_MOST_POINTS = 2 * MAX_POINTS  # with the totals of a bank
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


def sentences(where: str, value: Any) -> None:
    if not isinstance(value, list) or not all(isinstance(each, str) and each.isprintable() for each in value):
        raise _fail(where, value, "a list of sentences")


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
    _, version, _, _, counts, claim, report, how, matrices, _ = table("the file", document, *parts)
    names = "status", "efficiency_bound", "relative_to", "tolerance"
    status, bound, relative_to, tolerance = table("claim", claim, *names)
    numbers("claim.efficiency_bound and tolerance", [bound, tolerance], 2, 0, 1)
    word("claim.relative_to", relative_to, (FRACTIONAL, WHOLE))
    word("claim.status, for this bound,", status, ["optimal" if bound >= 1 - tolerance else "feasible"])
    proof(document, relative_to == WHOLE, version)
    _report(report, how, len(counts), len(matrices["models"]) if matrices["pooling"] == "worst" else None)
    if how["name"] in ("rounding", "branch and bound") and any(count % 1 for count in counts):
        raise VerificationError("step 'feasibility' failed: the counts are not whole numbers.")


def proof(document: Any, whole: bool, version: int) -> None:
    """The same for the parts that the exact checker reads. References may be trees from version 2 on."""
    times = len(listed("counts", document["counts"], most=_MOST_POINTS))
    given = document["proof"]
    numbers("counts", document["counts"], times, 0)
    measure, pooling, models, region = table(
        "matrices", document["matrices"], "measure", "pooling", "models", "region"
    )
    word("matrices.measure", measure, MEASURES)
    word("matrices.pooling", pooling, POOLINGS)
    shapes = [
        _model(f"matrices.models[{k}]", each, times)
        for k, each in enumerate(listed("matrices.models", models))
    ]
    rows = _region(region, times)
    table("proof", given, "design", *_COVER[whole], *["references"] * (pooling == "worst"))
    for shape, design in zip(shapes, listed("proof.design", given["design"], len(shapes)), strict=True):
        _design("proof.design", design, shape, times)
    references = listed("proof.references", given["references"], len(shapes)) if pooling == "worst" else []
    for shape, reference in zip(shapes, references, strict=False):
        tree = version > 1 and isinstance(reference, dict) and "tree" in reference
        own, design, *_ = table("proof.references", reference, "counts", "design", *_COVER[tree])
        numbers("proof.references.counts", own, times, 0)
        _design("proof.references.design", design, shape, times)
        _cover("proof.references", reference, [shape], times, rows)
    _cover("proof", given, shapes, times, rows)


def method(name: Any, nodes: Any, stopped: Any) -> None:
    word("method.name", name, METHODS)
    word("method.stopped", stopped, (None, *STOP_REASONS))
    numbers("method.nodes", [nodes], 1, 0, whole=True)


def _cover(where: str, proof: Any, shapes: list[Shape], times: int, rows: int) -> None:
    if "tree" not in proof:
        _witness(f"{where}.bound", proof["bound"], shapes, times, rows, False)
        return
    place = f"{where}.classes"
    for members in listed(place, proof["classes"], most=times) if proof["classes"] != [] else ():
        numbers(place, members, len(listed(place, members, most=times)), 0, times - 1, True)
    for index, node in enumerate(listed(f"{where}.tree", proof["tree"], most=MAX_NODES)):
        place = f"{where}.tree[{index}]"
        if isinstance(node, dict) and "split" in node:
            (split,) = table(place, node, "split")
            numbers(place, split, 2, 0, whole=True)
            numbers(place, split[:1], 1, 0, times - 1)
        elif isinstance(node, dict) and node.keys() & {"span", "drop"}:
            (points,) = table(place, node, "span" if "span" in node else "drop")
            numbers(
                place,
                points,
                2 if "span" in node else len(listed(place, points, most=times)),
                0,
                times - 1,
                True,
            )
        elif node != {"empty": True}:
            _witness(place, node, shapes, times, rows, True)


Shape = tuple[int, int, list[int]]  # a model's parameters, its targets, and each block's random effects


def _model(where: str, model: Any, times: int) -> Shape:
    weight, targets, blocks = table(where, model, "weight", "targets", "blocks")
    numbers(f"{where}.weight", [weight], 1, math.ulp(0))
    size, width = matrix(f"{where}.targets", targets, None)
    listed(f"{where}.targets", targets[0])
    ranks = []
    for block in listed(f"{where}.blocks", blocks):
        names = "weight", "regressors", "precision", "nugget", "factor"
        chain = ["chain"] * (isinstance(block, dict) and "chain" in block)
        weight, regressors, precision, nugget, factor, *_ = table(f"{where}.blocks", block, *names, *chain)
        if chain:
            variance, links = table(f"{where}.blocks.chain", block["chain"], "variance", "links")
            numbers(f"{where}.blocks.chain.variance", [variance], 1, math.ulp(0))
            numbers(f"{where}.blocks.chain.links", links, times, 0, math.nextafter(1, 0))
        numbers(f"{where}.blocks.weight", [weight], 1, math.ulp(0))
        matrix(f"{where}.blocks.regressors", regressors, times, size)
        numbers(f"{where}.blocks.precision", precision, times, 0)
        numbers(f"{where}.blocks.nugget", nugget, times, 0)
        ranks.append(matrix(f"{where}.blocks.factor", factor, times)[1] + times * len(chain))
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


def _report(report: Any, how: Any, times: int, maximin: int | None) -> None:
    names = "value", "sensitivity", "limit", "multipliers", "efficiencies", "least_favourable"
    if isinstance(report, dict) and "cautions" in report:  # a record: loading works them out again
        sentences("report.cautions", report["cautions"])
        report = {name: value for name, value in report.items() if name != "cautions"}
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
    if maximin is not None:
        numbers("report.least_favourable", per_model[1], maximin, 0, 1 + 1e-9)
    name, solver, status, stopped, steps, nodes = table(
        "method", how, "name", "solver", "solver_status", "stopped", "steps", "nodes"
    )
    method(name, nodes, stopped)
    word("method.solver", solver, (None, *SOLVERS))
    word("method.solver_status", status, (None, *_STATUSES))
    numbers("method.steps", [steps], 1, 0, whole=True)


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
