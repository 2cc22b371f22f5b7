"""How precision grows with the new subjects, when something is known already.

Without earlier data, a variance falls like 1/N. With them the information is M₀ + N·M, and it falls more
slowly. For one number N₀ of subjects, take coordinates in which M₀/N₀ + M is the identity and M₀/N₀ is the
diagonal λ. With any other N, the information per subject is then the diagonal 1 − λ + λ·N₀/N.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..model.known import Earlier
from ..support.checks import Array
from ..support.phrases import counted

#: Where the new subjects have less than this share of the information, they have none but for rounding.
_NOTHING_NEW = 1e-10


class EarlierShares(NamedTuple):
    """What is known, beside the information of N₀ new subjects. The arrays run over the scenarios."""

    subjects: float  # N₀
    axes: Array  # (scenarios, p, p): the columns lead to the coordinates above
    shares: Array  # (scenarios, p): λ

    @classmethod
    def of(cls, whitened_rows: Array, subjects: float) -> EarlierShares:
        """From the rows of M₀/N₀, in coordinates in which the whole information is the identity."""
        shares, axes = np.linalg.eigh(whitened_rows.mT @ whitened_rows)
        return cls(subjects, axes, np.where(shares > 1 - _NOTHING_NEW, 1, np.maximum(shares, 0)))

    def whitened_for(self, whitened: Array, subjects: ArrayLike) -> Array:
        """Targets (scenarios, p, s) that were whitened for N₀, for these numbers. Their axes come first."""
        dilution = self.subjects / np.asarray(subjects, dtype=float)[..., None, None]
        information = 1 - self.shares + self.shares * dilution
        return self.axes.mT @ whitened / np.sqrt(information)[..., None]


def on_earlier(earlier: Earlier | None) -> list[str]:
    """The remark for a printed answer or a report."""
    if earlier is None:
        return []
    return [
        f"The schedule is judged for {counted(earlier.subjects, 'new subject')}, who add to what is known "
        f"from {earlier.known.source or 'earlier data'}. Standard errors and power include that, so the "
        "analysis must include it too."
    ]
