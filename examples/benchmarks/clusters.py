"""What clusters, earlier data and a choice of cluster sizes add to the time of a design or a plan."""

from common import seconds, start, table, timed

import cvxdesign as cd

quick = start(__doc__)
REPEATS = 1 if quick else 5
SLOPES = "b.slope - a.slope"
SCHOOLS = cd.Clusters(12, cd.RandomSlope.from_sd(0.8, 0.15, 0.2))
COSTS = {"subject_cost": 20, "visit_cost": 3, "cluster_cost": 500}


def learning(times, clusters):
    return cd.Model(cd.Exponential(0, 1, 6 / times), times, cd.AR1(0.5, 0.6), clusters=clusters)


def trial(times, clusters):
    lines = cd.RandomSlope.from_sd(2, 0.4, -0.3)
    arm = cd.Model(cd.Line(), times, lines, 2.25, dropout=0.2, clusters=clusters)
    return cd.Groups({"a": arm, "b": arm})


def time_of(build, times, method, clusters=None, **earlier):
    def design():
        return getattr(cd.Problem(build(times, clusters), 100, **earlier), method)()

    design()  # imports, and the compilation of the LMI
    return timed(design, repeats=3 * REPEATS)[1]  # these are short, so chance weighs more


MODELS = [
    ("One curve, 7 times", learning, 7),
    ("One curve, 30 times", learning, 30),
    ("Two arms with dropout, 5 times", trial, 5),
    ("Two arms with dropout, 12 times", trial, 12),
]
rows = []
for name, build, times in MODELS[: 1 if quick else None]:
    for method in ("solve", "solve_exact"):
        plain = time_of(build, times, method)
        clustered = time_of(build, times, method, SCHOOLS)
        informed = time_of(build, times, method, known=([2] * times, 40), subjects=40)
        rows.append(
            [name, f"`{method}`", seconds(plain), f"{clustered / plain:.1f}", f"{informed / plain:.1f}"]
        )
table(["Design", "Method", "Time without", "Times as long with clusters", "... with earlier data"], rows)

MODEL = trial(5, SCHOOLS)
PLANS = {
    "For a budget": lambda **sizes: cd.plan_for_budget(MODEL, 50_000, **COSTS, **sizes),
    "For a power, about 16 clusters": lambda **sizes: cd.plan_for_power(MODEL, SLOPES, 0.3, **COSTS, **sizes),
    "For a power, about 140 clusters": lambda **sizes: cd.plan_for_power(
        MODEL, SLOPES, 0.1, **COSTS, **sizes
    ),
    "The first of these by a t test": lambda **sizes: cd.plan_for_power(
        MODEL, SLOPES, 0.3, test="t", **COSTS, **sizes
    ),
}
rows = []
for name, plan in list(PLANS.items())[: 1 if quick else None]:
    _, for_one = timed(plan, repeats=REPEATS)
    best, for_all = timed(lambda plan=plan: plan(cluster_sizes=range(3, 5 if quick else 33)), repeats=REPEATS)
    rows.append([name, seconds(for_one), f"{for_all / for_one:.1f}", f"{best.efficiency_bound:.4f}"])
table(["Plan", "Time for one size", "Times as long for 30 sizes", "Its bound"], rows)
