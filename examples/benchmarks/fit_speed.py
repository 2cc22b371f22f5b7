"""Time and memory of `fit` against the numbers of rows and visits, and its speed beside statsmodels' MixedLM.

Prints Markdown tables. Run: python examples/benchmarks/fit_speed.py [--quick]
"""

from __future__ import annotations

import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
import table1
from common import start
from statsmodels.regression.mixed_linear_model import MixedLM

import cvxdesign as cd

VISITS = 5


def pilot(rows: int, irregular: bool = False) -> dict[str, Any]:
    """A line with a random intercept and slope, at five visits of two items each."""
    rng = np.random.default_rng(0)
    subjects = rows // (2 * VISITS)
    visits = np.arange(VISITS) + irregular * rng.uniform(-0.4, 0.4, (subjects, VISITS))
    subject, t = np.repeat(np.arange(subjects), 2 * VISITS), np.repeat(visits, 2)
    intercept, slope = rng.normal([10, 1], [2, 0.5], (subjects, 2))[subject].T
    return {"subject": subject, "time": t, "score": intercept + slope * t + rng.normal(size=len(t))}


def ours(data: Any, covariance: str = "intercept+slope") -> float:
    return cd.fit(data, "line", covariance).log_likelihood


def theirs(data: dict[str, Any]) -> float:
    columns = np.column_stack([np.ones(len(data["time"])), data["time"]])
    return MixedLM(data["score"], columns, data["subject"], exog_re=columns).fit(reml=False).llf


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """The least processor time of up to five runs, as many as start within three seconds; and the result."""
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < 3:
        start = time.process_time()
        result = run()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def peak_bytes(run: Callable[[], float]) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth(sizes: list[int], folder: Path) -> None:
    print("| Data | Rows | Seconds | µs per row | Peak MB | Bytes per row |\n|---|--:|--:|--:|--:|--:|")
    for kind in ("dict, one schedule", "dict, own times for each subject", "CSV file, one schedule"):
        for rows in sizes:
            data: Any = pilot(rows, irregular="own times" in kind)
            if kind.startswith("CSV"):
                pd.DataFrame(data).to_csv(folder / "pilot.csv", index=False, float_format="%.6g")
                data = folder / "pilot.csv"
            seconds, peak = timed(partial(ours, data))[0], peak_bytes(partial(ours, data))
            cells = f"{seconds:.3f} | {1e6 * seconds / rows:.2f} | {peak / 1e6:.1f} | {peak / rows:.0f}"
            print(f"| {kind} | {rows:,} | {cells} |", flush=True)


def against_statsmodels(sizes: list[int]) -> None:
    print("| Times | Rows | `fit`, s | MixedLM, s | Ratio | Log-likelihood, `fit` − MixedLM |")
    print("|---|--:|--:|--:|--:|--:|")
    for kind in ("one schedule", "own times"):
        for rows in sizes:
            data = pilot(rows, irregular=kind == "own times")
            (fast, high), (slow, low) = timed(partial(ours, data)), timed(partial(theirs, data))
            cells = f"{fast:.4f} | {slow:.2f} | {slow / fast:.0f} | {high - low:.1e}"
            print(f"| {kind} | {rows:,} | {cells} |", flush=True)


def diary(visits: int, own: bool) -> dict[str, Any]:
    """Fifty subjects with a level of their own and serial correlation, and one score at each visit."""
    rng = np.random.default_rng(0)
    t = np.arange(visits) + own * rng.uniform(-0.4, 0.4, (50, visits))
    ability = rng.normal(size=t.shape)
    for visit in range(1, visits):
        kept = 0.7 ** (t[:, visit] - t[:, visit - 1])
        ability[:, visit] = kept * ability[:, visit - 1] + np.sqrt(1 - kept**2) * ability[:, visit]
    score = ability + rng.normal(size=(50, 1)) + rng.normal(0, 0.5, t.shape)
    return {"subject": np.repeat(np.arange(50), visits), "time": t.ravel(), "score": score.ravel()}


def by_visits(few: int, many: int) -> None:
    print(f"| Covariance | Times | {few} visits, s | {many} visits, s | Ratio |\n|---|---|--:|--:|--:|")
    for covariance in ("car1", "intercept+car1", "intercept+slope+car1"):
        for kind in ("one schedule", "own times"):
            runs = (partial(ours, diary(visits, kind == "own times"), covariance) for visits in (few, many))
            short, long = (timed(run)[0] for run in runs)
            print(f"| `{covariance}` | {kind} | {short:.3f} | {long:.3f} | {long / short:.1f} |", flush=True)


def trial(subjects: int, visits: int) -> dict[str, Any]:
    """Two arms. A quarter of the subjects leave, and the others miss a tenth of their follow-up visits."""
    rng = np.random.default_rng(0)
    t = np.arange(visits)
    correlation = 0.4 + 0.6 * 0.6 ** np.abs(t - t[:, None])
    score = (1 + t / visits) * rng.multivariate_normal(np.zeros(visits), correlation, subjects)
    in_study = rng.random((subjects, 1)) < 0.75 ** (t / t[-1])
    seen = in_study & ((rng.random(score.shape) < 0.9) | (t == 0))
    subject, visit = np.nonzero(seen)
    age = rng.normal(50, 10, subjects)
    return {"subject": subject, "time": visit, "score": score[seen], "arm": subject % 2, "age": age[subject]}


def mmrm(data: dict[str, Any], covariates: list[str]) -> float:
    fitted = cd.fit(data, "unstructured", "unstructured", group="arm", covariates=covariates, method="REML")
    return fitted.log_likelihood


def unstructured(sizes: list[tuple[int, int]], settings: int) -> None:
    """The unit is the median time of one SLSQP solve, over random settings of the paper's Table 1."""
    solves = [partial(peers.slsqp_setting, setting) for setting in table1.sample(settings, seed=3)]
    unit = np.median([timed(solve)[0] for solve in solves])
    print("| Unstructured, by REML | Subjects | Visits | Seconds | SLSQP solves |\n|---|--:|--:|--:|--:|")
    for subjects, visits in sizes:
        for kind, covariates in (("two arms", []), ("two arms and a covariate", ["age"])):
            seconds, _ = timed(partial(mmrm, trial(subjects, visits), covariates))
            print(f"| {kind} | {subjects} | {visits} | {seconds:.3f} | {seconds / unit:,.0f} |", flush=True)


def main() -> None:
    quick = start(__doc__)
    largest = 10_000 if quick else 1_000_000
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        ours(pilot(100))  # loads the optimiser
        growth([largest // 100, largest // 10, largest], Path(folder))
        print()
        against_statsmodels([500] if quick else [2_000, 20_000])
        print()
        by_visits(*((3, 6) if quick else (30, 300)))
        print()
        unstructured([(40, 3)] if quick else [(100, 4), (500, 8), (500, 20)], settings=2 if quick else 30)


if __name__ == "__main__":
    main()
