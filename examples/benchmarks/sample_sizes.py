"""Sample sizes with dropout and missed visits, in the time of SLSQP solves at J = 7."""

import numpy as np
import peers
import table1
from common import seconds, start, table, timed

import cvxdesign as cd

quick = start(__doc__)
PRESENCE = {"dropout": 0.2, "attendance": 0.85}
LINES = cd.RandomSlope.from_sd(1, 0.1, 0.2)
SLOPES = "b.slope - a.slope"
STUDIES = [
    ("12 visits, random slopes", cd.Line(), 12, (LINES, 1), SLOPES, 0.05),
    (
        "12 visits, unstructured",
        cd.Unstructured(),
        12,
        (cd.TotalCovariance(1, 0.6, "ar1"),),
        "b(11) - a(11)",
        0.5,
    ),
    (
        "140 prompts, random slopes and AR(1)",
        cd.Line(),
        np.arange(140) / 10,
        (LINES + cd.AR1(0.5, 0.4), 0.5),
        SLOPES,
        0.05,
    ),
]


def size(curve, times, variation, target, effect):
    arm = cd.Model(curve, times, *variation, **PRESENCE)
    return cd.sample_size(cd.Groups({"a": arm, "b": arm}), target, effect)


sample = table1.sample(3 if quick else 100, seed=2)
peers.slsqp_setting(sample[0])  # imports
rows = []
for name, *study in STUDIES[: 1 if quick else None]:
    peer = timed(lambda: list(map(peers.slsqp_setting, sample)), repeats=3)[1] / len(sample)
    plan, time = timed(size, *study, repeats=3)
    _, for_cautions = timed(lambda plan=plan: plan.cautions)
    rows.append([name, plan.subjects, seconds(time), f"{time / peer:,.0f}", f"{for_cautions / peer:,.0f}"])
table(["Two arms", "Subjects", "Time", "In SLSQP solves", "Its cautions, in SLSQP solves"], rows)
