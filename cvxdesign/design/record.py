"""A design with its certificate, as plain data. `Result` adds the public methods, and explains the fields."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..search.proof import Found, Proof
from ..support import linalg
from ..support.checks import Array
from ..support.clock import StopReason
from .certificate import Certificate, certificates, status_of
from .statement import Statement, compiled


class DesignSource(NamedTuple):
    """What a design's certificate rests on."""

    proof: Proof | dict[str, Any]  # that of a stack of designs, or the content of the file that was loaded
    place: int = 0  # in the stack
    remarks: tuple[str, ...] = ()  # on what a loaded file proves


@dataclass(frozen=True, eq=False, repr=False)
class DesignRecord:
    """What a search for one schedule returns."""

    problem: Statement
    counts: Array
    value: float
    certificate: Certificate
    _source: DesignSource
    steps: int = 0
    method: str = "given"
    solver: str | None = None
    solver_status: str | None = None
    nodes: int = 0
    stopped: StopReason | None = None

    @property
    def status(self) -> str:
        """`"optimal"` if the certificate shows it, otherwise `"feasible"`."""
        return status_of(self.certificate)

    @property
    def times(self) -> Array:
        """The times that the counts belong to."""
        return self.problem.model.times

    @property
    def weights(self) -> Array:
        """Each count's share of the items."""
        weights = self.counts / (self.counts.sum() or 1)
        weights.flags.writeable = False
        return weights


def source_of(record: DesignRecord) -> DesignSource:
    return record._source


def has_whole_references(record: DesignRecord) -> bool:
    """Whether the record is for maximin, and measures each model against a whole-number design."""
    proof = source_of(record).proof
    if isinstance(proof, dict):
        return any("tree" in reference for reference in proof["proof"].get("references", ()))
    return proof.references is not None and proof.references.trees is not None


def design_of(record: DesignRecord) -> Array:
    """The counts with one entry for each point, as the numerical code takes them."""
    return compiled(record.problem).points.design(record.counts)


def counts_of(given: ArrayLike | DesignRecord) -> ArrayLike:
    """A result's counts, or the counts themselves."""
    return given.counts if isinstance(given, DesignRecord) else given


def record_of(statement: Statement, solution: Found) -> DesignRecord:
    """The record of one design that was found."""
    return records_of([statement], solution)[0]


def records_of(statements: Sequence[Statement], solution: Found) -> list[DesignRecord]:
    """The records of a stack of designs, one for each statement."""
    proof = solution.proof
    arrays = [compiled(statement) for statement in statements]
    with linalg.quiet():
        values, certified = certificates(proof, arrays)
    counts = arrays[0].points.counts(proof.judged.counts).astype(int if solution.whole else float)
    counts.flags.writeable = False
    steps = proof.judged.steps.tolist()
    return [
        DesignRecord(
            problem=statement,
            counts=counts[place],
            value=values[place],
            certificate=certified[place],
            _source=DesignSource(proof, place),
            steps=steps[place],
            method=solution.method,
            solver=solution.solver,
            solver_status=solution.solver_status,
            nodes=solution.nodes,
            stopped=solution.stopped,
        )
        for place, statement in enumerate(statements)
    ]
