"""The time of `fit` for pupils in schools, beside statsmodels' MixedLM on the same model and data.

Prints a Markdown table. Run: python examples/benchmarks/cluster_fit.py [--quick]
"""

import warnings

import numpy as np
from common import seconds, start, table, timed
from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

import cvxdesign as cd

VISITS = 4
#: Each covariance of a school's effects by its name in `fit`, with the true one.
SCHOOL_EFFECTS = {
    "intercept": cd.RandomIntercept(0.5),
    "intercept+slope": cd.RandomSlope([[0.5, 0.05], [0.05, 0.05]]),
}


def pupils(schools, size, school_effects, own_times):
    """A line, and a level for each pupil. A fifth leave, and a tenth of the visits is missed."""
    clusters = cd.Clusters(size, school_effects)
    curve = cd.Line(10, 1)
    model = cd.Model(curve, VISITS, cd.RandomIntercept(4), dropout=0.2, attendance=0.9, clusters=clusters)
    data = cd.simulate(cd.Problem(model, VISITS).certify([1] * VISITS), schools * size, seed=0)
    delay = own_times * np.random.default_rng(0).uniform(-0.2, 0.2, len(data["time"]))
    return data | {"time": data["time"] + delay, "score": data["score"] + curve.slope * delay}


def ours(data, name):
    return cd.fit(data, "line", "intercept", cluster="cluster", cluster_covariance=name).log_likelihood


def theirs(data, name):
    """Schools are the groups, and the pupils' intercepts are a variance component within each."""
    line = np.column_stack([np.ones(len(data["time"])), data["time"]])
    by_school = [data["subject"][data["cluster"] == school] for school in np.unique(data["cluster"])]
    labels = [np.unique(ids) for ids in by_school]
    indicators = [(ids[:, None] == np.unique(ids)).astype(float) for ids in by_school]
    of_schools = line if name == "intercept+slope" else line[:, :1]
    of_pupils = VCSpec(["pupil"], [labels], [indicators])
    return MixedLM(data["score"], line, data["cluster"], of_schools, of_pupils).fit(reml=False).llf


def main():
    quick = start(__doc__)
    schools = 6 if quick else 100
    size = 5 if quick else 50
    warnings.simplefilter("ignore")
    rows = []
    for name, school_effects in SCHOOL_EFFECTS.items():
        for own_times in (False, True):
            data = pupils(schools, size, school_effects, own_times)
            our_value, our_time = timed(ours, data, name, repeats=5)
            their_value, their_time = timed(theirs, data, name, repeats=5)
            times = "each pupil's own" if own_times else "common"
            speeds = [seconds(our_time), seconds(their_time), f"{their_time / our_time:.0f}"]
            rows.append([f"`{name}`", times, *speeds, f"{our_value - their_value:.1e}"])
    table(["Schools' effects", "Times", "`fit`", "MixedLM", "Ratio", "Log-likelihood, `fit` − MixedLM"], rows)


if __name__ == "__main__":
    main()
