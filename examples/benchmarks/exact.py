"""Whole-number proofs on random settings of Table 1, in units of one SLSQP solve of the relaxed problem."""

import numpy as np
import peers
import table1
from common import gap, seconds, start, table, timed

quick = start(__doc__)
rows = []
for times, items, count in ((7, 100, 3),) if quick else ((7, 100, 500), (30, 300, 60)):
    runs, ratios, missed = [], [], 0
    for setting in table1.sample(count, seed=3):
        result, time = timed(table1.problem(setting, times, items).solve_exact, 10)
        runs.append((result, time))
        ratios.append(time / timed(peers.slsqp_setting, setting, times, items, repeats=2)[1])
        problem = result.problem
        missed += problem.round(problem.solve("newton")).value < result.value - 1e-9
    durations, nodes = [time for _, time in runs], [result.nodes for result, _ in runs]
    rows.append(
        [
            f"J = {times}, I = {items}",
            f"{sum(result.status == 'optimal' for result, _ in runs)} of {count}",
            f"{seconds(np.median(durations))} / {seconds(max(durations))}",
            f"{np.median(ratios):.0f} / {max(ratios):,.0f}",
            f"{np.median(nodes):.0f} / {max(nodes):,}",
            f"{max(gap(result) for result, _ in runs):.0e}",
            missed,
        ]
    )
header = ["Size", "Proven in 10 s", "Time, median / worst", "SLSQP solves, median / worst"]
table([*header, "Nodes, median / worst", "Worst gap", "Better than `round`"], rows)
