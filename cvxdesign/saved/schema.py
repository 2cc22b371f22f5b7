"""The step `format` of the check: every part of a saved result has its type, its shape and its sign.

What passes here is safe to compute with, so the later steps need not look before they index. The first
functions check one value each, and serve plans and allocations too. Their `where` is the value's place in the
file, for the error message. The others go through the parts that docs/proofs.md lists.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from ..checker.saved import require
from ..design.certificate import FRACTIONAL, WHOLE
from ..model.points import MAX_POINTS
from ..solvers.conic import SOLVERS
from ..support.checks import MAX_MODELS, show
from ..support.clock import STOP_REASONS
from .document import BODY_KEYS, HEADER_KEYS, MAX_NODES, FormatError

#: These are the ways in which one model's covariance of the targets becomes a loss.
_MEASURES = ("determinant", "trace", "eigenvalue", "largest")
#: These are the ways in which the models' losses become one. The last is maximin's.
_POOLINGS = ("geometric mean", "mean", "worst")
#: These methods always give whole numbers.
_WHOLE_METHODS = ("rounding", "branch and bound")
#: These are all the ways in which a design can have been found.
_METHODS = ("lmi", "socp", "newton", "epigraph", *_WHOLE_METHODS, "given")
#: These are CVXPY's words for a run that gave a design.
_SOLVER_STATUSES = ("optimal", "optimal_inaccurate", "user_limit")
#: A file may have this many counts, since a bank's totals stand beside its points.
_MOST_COUNTS = 2 * MAX_POINTS
#: As a lower limit, this float allows exactly the positive numbers.
_ABOVE_ZERO = math.ulp(0)
#: As an upper limit, this float allows exactly the numbers below one.
_BELOW_ONE = math.nextafter(1, 0)
#: A least favourable weight may pass one by this much, through rounding.
_WEIGHT_ROUNDING = 1e-9


def _refusal(where: str, value: Any, expected: str) -> FormatError:
    return FormatError(f"step 'format' failed: {where} is {show(value)}, but must be {expected}.")


def table(where: str, value: Any, *keys: str) -> list[Any]:
    """Check that a table has exactly these keys, and return their values in this order."""
    if isinstance(value, dict) and value.keys() == set(keys):
        return [value[key] for key in keys]
    shown = list(value) if isinstance(value, dict) else value
    raise _refusal(where, shown, f"a table with the keys {', '.join(keys)}")


def listed(where: str, value: Any, length: int | None = None, most: int = MAX_MODELS) -> list[Any]:
    """Check and return a list of this length or, without one, of 1 to `most` entries."""
    if isinstance(value, list):
        fits = 1 <= len(value) <= most if length is None else len(value) == length
        if fits:
            return value
    shown = f"{len(value):,} entries" if isinstance(value, list) else value
    size = f"1 to {most:,} (the limit)" if length is None else length
    raise _refusal(where, shown, f"a list of {size} entries")


def numbers(
    where: str, value: Any, length: int, low: float = -math.inf, high: float = math.inf, whole: bool = False
) -> None:
    """Check a list of so many numbers from `low` to `high`. Truth values are not numbers here."""
    types = (int,) if whole else (int, float)
    for entry in listed(where, value, length):
        if type(entry) not in types or not low <= entry <= high:
            kind = "whole number" if whole else "number"
            raise _refusal(f"an entry of {where}", entry, f"a {kind} from {low:g} to {high:g}")


def number(
    where: str, value: Any, low: float = -math.inf, high: float = math.inf, whole: bool = False
) -> None:
    """Check a single number in the same way."""
    numbers(where, [value], 1, low, high, whole)


def matrix(where: str, value: Any, rows: int | None, columns: int | None = None) -> tuple[int, int]:
    """Check a matrix of numbers, and return its shape. None leaves a side open."""
    listed(where, value, rows)
    if columns is None:
        has_first_row = len(value) > 0 and isinstance(value[0], list)
        columns = len(value[0]) if has_first_row else 0
    for row in value:
        numbers(where, row, columns)
    return len(value), columns


def sentences(where: str, value: Any) -> None:
    """Check a list of texts that may be printed, and so must hold no control characters."""
    if not isinstance(value, list) or not all(isinstance(text, str) and text.isprintable() for text in value):
        raise _refusal(where, value, "a list of sentences")


def word(where: str, value: Any, known: Iterable[Any]) -> None:
    """Check that a value is one of the known ones."""
    if not any(value == choice for choice in known):
        raise _refusal(where, value, " or ".join(map(repr, known)))


def check(document: Any) -> None:
    """Raise FormatError unless every part of a saved result has its type, shape and sign."""
    table("the file", document, *HEADER_KEYS, *BODY_KEYS)
    claim = document["claim"]
    _check_claim(claim)
    proof(document, whole=claim["relative_to"] == WHOLE, version=document["format_version"])
    _check_report(document["report"], len(document["counts"]), document["matrices"])
    _check_method(document["method"])
    if document["method"]["name"] in _WHOLE_METHODS:
        whole = all(count % 1 == 0 for count in document["counts"])
        require(whole, "feasibility", "the counts are not whole numbers")


def _check_claim(claim: Any) -> None:
    table("claim", claim, "status", "efficiency_bound", "relative_to", "tolerance")
    bound = claim["efficiency_bound"]
    tolerance = claim["tolerance"]
    numbers("claim.efficiency_bound and tolerance", [bound, tolerance], 2, low=0, high=1)
    word("claim.relative_to", claim["relative_to"], (FRACTIONAL, WHOLE))
    status = "optimal" if bound >= 1 - tolerance else "feasible"
    word("claim.status, for this bound,", claim["status"], [status])


def _check_report(report: Any, points: int, matrices: Any) -> None:
    if isinstance(report, dict) and "cautions" in report:  # they are optional, since loading works them out
        sentences("report.cautions", report["cautions"])
        report = {key: value for key, value in report.items() if key != "cautions"}
    table(
        "report", report, "value", "sensitivity", "limit", "multipliers", "efficiencies", "least_favourable"
    )
    number("report.value", report["value"])
    matrix("report.sensitivity and limit", [report["sensitivity"], report["limit"]], 2, points)
    multipliers = report["multipliers"]
    if not isinstance(multipliers, dict):
        raise _refusal("report.multipliers", multipliers, "a table")
    numbers("report.multipliers", list(multipliers.values()), len(multipliers))

    where = "report.efficiencies and least_favourable"
    for_maximin = [report["efficiencies"], report["least_favourable"]]
    if matrices["pooling"] == "worst":
        models = len(matrices["models"])
        matrix(where, for_maximin, 2, models)
        numbers(
            "report.least_favourable", report["least_favourable"], models, low=0, high=1 + _WEIGHT_ROUNDING
        )
    else:
        word(where, for_maximin, [[None, None]])


def _check_method(saved: Any) -> None:
    table("method", saved, "name", "solver", "solver_status", "stopped", "steps", "nodes")
    method(saved["name"], saved["nodes"], saved["stopped"])
    word("method.solver", saved["solver"], (None, *SOLVERS))
    word("method.solver_status", saved["solver_status"], (None, *_SOLVER_STATUSES))
    number("method.steps", saved["steps"], low=0, whole=True)


def method(name: Any, nodes: Any, stopped: Any) -> None:
    """Check the entries of the part `method` that results and allocations both have."""
    word("method.name", name, _METHODS)
    word("method.stopped", stopped, (None, *STOP_REASONS))
    number("method.nodes", nodes, low=0, whole=True)


class _ModelSizes(NamedTuple):
    """The sizes of one stored model, which its estimators and witnesses must fit."""

    parameters: int
    targets: int
    effects: list[int]  # for each block: the columns of its factor, and with a chain one more for each point
    known_rows: int  # those of the information's constant term


class _ProblemSizes(NamedTuple):
    """The sizes of the stored problem."""

    points: int
    rows: int  # of the region
    models: list[_ModelSizes]


def proof(document: Any, whole: bool, version: int) -> None:
    """Check the parts that the exact checker reads: `counts`, `matrices` and `proof`.

    With `whole`, the claim is against whole-number designs, so that the proof must have a tree.
    """
    points = len(listed("counts", document["counts"], most=_MOST_COUNTS))
    numbers("counts", document["counts"], points, low=0)
    sizes = _check_matrices(document["matrices"], points)
    is_maximin = document["matrices"]["pooling"] == "worst"

    saved = document["proof"]
    keys = ["design", *_cover_keys(whole)]
    if is_maximin:
        keys.append("references")
    table("proof", saved, *keys)
    designs = listed("proof.design", saved["design"], len(sizes.models))
    for design, model in zip(designs, sizes.models, strict=True):
        _check_design("proof.design", design, model, points)
    if is_maximin:
        _check_references(saved["references"], sizes, version)
    _check_cover("proof", saved, sizes)


def _cover_keys(whole: bool) -> list[str]:
    """The keys of what bounds all allowed designs: a tree for whole numbers, and otherwise one witness."""
    return ["classes", "tree"] if whole else ["bound"]


def _check_matrices(matrices: Any, points: int) -> _ProblemSizes:
    table("matrices", matrices, "measure", "pooling", "models", "region")
    word("matrices.measure", matrices["measure"], _MEASURES)
    word("matrices.pooling", matrices["pooling"], _POOLINGS)
    models = [
        _check_model(f"matrices.models[{k}]", model, points)
        for k, model in enumerate(listed("matrices.models", matrices["models"]))
    ]
    _check_region("matrices.region", matrices["region"], points)
    return _ProblemSizes(points=points, rows=len(matrices["region"]["rows"]), models=models)


def _check_model(where: str, model: Any, points: int) -> _ModelSizes:
    table(where, model, "weight", "targets", "blocks", *_known_key(model))
    number(f"{where}.weight", model["weight"], low=_ABOVE_ZERO)
    parameters, targets = matrix(f"{where}.targets", model["targets"], rows=None)
    listed(f"{where}.targets", model["targets"][0])  # there must be a target
    effects = [
        _check_block(f"{where}.blocks", block, points, parameters)
        for block in listed(f"{where}.blocks", model["blocks"])
    ]
    known_rows = 0
    if "known" in model:
        known_rows, _ = matrix(f"{where}.known", listed(f"{where}.known", model["known"]), None, parameters)
    return _ModelSizes(parameters=parameters, targets=targets, effects=effects, known_rows=known_rows)


def _known_key(model: Any) -> list[str]:
    return ["known"] if isinstance(model, dict) and "known" in model else []


def _check_block(where: str, block: Any, points: int, parameters: int) -> int:
    """Check one block, and return the number of its random effects."""
    keys = ["weight", "regressors", "precision", "nugget", "factor"]
    has_chain = isinstance(block, dict) and "chain" in block
    if has_chain:
        keys.append("chain")
    table(where, block, *keys)
    if has_chain:
        variance, links = table(f"{where}.chain", block["chain"], "variance", "links")
        number(f"{where}.chain.variance", variance, low=_ABOVE_ZERO)
        numbers(f"{where}.chain.links", links, points, low=0, high=_BELOW_ONE)
    number(f"{where}.weight", block["weight"], low=_ABOVE_ZERO)
    matrix(f"{where}.regressors", block["regressors"], points, parameters)
    numbers(f"{where}.precision", block["precision"], points, low=0)
    numbers(f"{where}.nugget", block["nugget"], points, low=0)
    _, factor_columns = matrix(f"{where}.factor", block["factor"], points)
    return factor_columns + points if has_chain else factor_columns


def _check_region(where: str, region: Any, points: int) -> None:
    table(where, region, "lower", "upper", "step", "least", "rows")
    numbers(f"{where}.lower", region["lower"], points, low=0)
    numbers(f"{where}.upper", region["upper"], points, low=0)
    numbers(f"{where}.step", region["step"], points, low=1, whole=True)
    numbers(f"{where}.least", region["least"], points, low=1, whole=True)
    if any(least % step != 0 for least, step in zip(region["least"], region["step"], strict=True)):
        raise _refusal(f"{where}.least", region["least"], "multiples of step")
    for row in listed(f"{where}.rows", region["rows"]):
        table(f"{where}.rows", row, "items", "visits", "limit")
        numbers(f"{where}.rows.items", row["items"], points)
        numbers(f"{where}.rows.visits", row["visits"], points, low=0)
        number(f"{where}.rows.limit", row["limit"])


def _check_design(where: str, design: Any, model: _ModelSizes, points: int) -> None:
    loss, estimators, *of_known = table(
        where, design, "loss", "estimator", *["known"] * bool(model.known_rows)
    )
    for estimator in of_known:
        matrix(f"{where}.known", estimator, model.known_rows, model.targets)
    number(f"{where}.loss", loss, low=_ABOVE_ZERO)
    blocks = len(model.effects)
    for estimator in listed(f"{where}.estimator", estimators, blocks):
        matrix(f"{where}.estimator", estimator, points, model.targets)


def _check_references(references: Any, sizes: _ProblemSizes, version: int) -> None:
    """Maximin has each model's own optimum, with a proof for that model alone."""
    where = "proof.references"
    listed(where, references, len(sizes.models))
    for reference, model in zip(references, sizes.models, strict=True):
        # Format version 1 has only fractional references.
        whole = version > 1 and isinstance(reference, dict) and "tree" in reference
        table(where, reference, "counts", "design", *_cover_keys(whole))
        numbers(f"{where}.counts", reference["counts"], sizes.points, low=0)
        _check_design(f"{where}.design", reference["design"], model, sizes.points)
        _check_cover(where, reference, sizes._replace(models=[model]))


def _check_cover(where: str, cover: Any, sizes: _ProblemSizes) -> None:
    if "tree" not in cover:
        _check_witness(f"{where}.bound", cover["bound"], sizes, whole=False)
        return
    if cover["classes"] != []:  # a problem need not have interchangeable points
        for members in listed(f"{where}.classes", cover["classes"], most=sizes.points):
            _check_positions(f"{where}.classes", members, sizes.points)
    for index, node in enumerate(listed(f"{where}.tree", cover["tree"], most=MAX_NODES)):
        _check_node(f"{where}.tree[{index}]", node, sizes)


def _check_node(where: str, node: Any, sizes: _ProblemSizes) -> None:
    """A node of a tree cuts its box in one of three ways, or is a leaf: an empty box or a witness."""
    keys = node.keys() if isinstance(node, dict) else ()
    if "split" in keys:
        table(where, node, "split")
        numbers(where, node["split"], 2, low=0, whole=True)
        point, _ = node["split"]
        number(where, point, low=0, high=sizes.points - 1)
    elif "span" in keys:
        table(where, node, "span")
        _check_positions(where, node["span"], sizes.points, length=2)
    elif "drop" in keys:
        table(where, node, "drop")
        _check_positions(where, node["drop"], sizes.points)
    elif node != {"empty": True}:
        _check_witness(where, node, sizes, whole=True)


def _check_positions(where: str, positions: Any, points: int, length: int | None = None) -> None:
    """Check a list of positions among so many points. Without a `length`, it may have up to all of them."""
    listed(where, positions, length, most=points)
    numbers(where, positions, len(positions), low=0, high=points - 1, whole=True)


def _check_witness(where: str, witness: Any, sizes: _ProblemSizes, whole: bool) -> None:
    table(where, witness, "peaks", "multipliers", "directions", "effects")
    numbers(f"{where}.peaks", witness["peaks"], sizes.points, low=0, whole=whole)
    numbers(f"{where}.multipliers", witness["multipliers"], sizes.rows)
    directions_by_model = listed(f"{where}.directions", witness["directions"], len(sizes.models))
    effects_by_model = listed(f"{where}.effects", witness["effects"], len(sizes.models))
    for model, directions, by_block in zip(sizes.models, directions_by_model, effects_by_model, strict=True):
        matrix(f"{where}.directions", directions, model.parameters, model.targets)
        listed(f"{where}.effects", by_block, len(model.effects))
        for effects, rows in zip(by_block, model.effects, strict=True):
            matrix(f"{where}.effects", effects, rows, model.targets)
