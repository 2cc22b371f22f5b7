"""A pilot's attendance, and how it is told from dropout."""

import warnings

import numpy as np
import pandas as pd
import pytest

import cvxdesign as cd

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")


def pilot(seen, arm=0):
    """`seen` is subjects × visits."""
    subject, visit = np.nonzero(seen)
    score = np.random.default_rng(0).normal(size=len(subject))
    return pd.DataFrame({"subject": subject + arm * 10**6, "time": visit, "score": score, "arm": arm})


def drawn(subjects, retention, attendance, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.random((subjects, 1)) < retention) & (rng.random((subjects, len(retention))) < attendance)


def test_each_arm_estimates_its_true_retention_and_attendance():
    truths = {
        "0": ([1, 0.9, 0.8, 0.7, 0.6], [1, 0.8, 0.8, 0.8, 0.8]),
        "1": ([1, 1, 1, 1, 1], [1, 0.6, 0.7, 0.8, 0.7]),
    }
    data = pd.concat([pilot(drawn(10_000, *truth), int(arm)) for arm, truth in truths.items()])
    fit = cd.fit(data, covariance=None, group="arm")
    for arm, model in fit.model(retention="observed", attendance="observed").models.items():
        assert model.retention == pytest.approx(truths[arm][0], abs=0.02)
        assert model.attendance == pytest.approx(truths[arm][1], abs=0.02)
    # Alone, the retention takes those who missed the last visit for lost.
    assert fit.model(retention="observed").models["1"].retention[-1] == pytest.approx(0.7, abs=0.02)
    assert fit.model(retention="observed", attendance=0.7).models["1"].retention[-1] > 0.98


@pytest.mark.parametrize("seed", range(20))
def test_retention_times_attendance_is_the_share_seen(seed):
    rng = np.random.default_rng(seed)
    visits = rng.integers(2, 8)
    seen = drawn(rng.integers(8, 40), 0.85 ** np.arange(visits), rng.uniform(0.4, 1.1, visits), seed)
    seen = seen[seen.any(axis=1)]
    data = pilot(seen)
    fit = cd.fit(pd.concat([data, data[::3]]), covariance=None, times=list(range(visits)))
    model = fit.model(retention="observed", attendance="observed")
    assert model.retention * fit.attendance == pytest.approx(seen.mean(axis=0)[: len(fit.times)])
    assert (model.retention >= fit.retention - 1e-12).all() and (fit.attendance <= 1).all()
    assert model.attendance is None or np.array_equal(model.attendance, fit.attendance)


def test_a_small_case_by_hand_and_at_other_times():
    # Of the five who are seen at the last visit, four came to the second, and so did four others.
    seen = np.array([[1, 1, 1]] * 4 + [[1, 0, 1]] + [[1, 1, 0]] * 4 + [[1, 0, 0]] * 11)
    fit = cd.fit(pilot(seen), covariance=None)
    assert fit.attendance == pytest.approx([1, 0.8, 0.8])
    assert fit.retention == pytest.approx([1, 0.45, 0.25])
    assert "Attendance of those who had not left: 80.0% at time 1, 80.0% at time 2" in str(fit)
    for model in (
        fit.model([0, 0.5, 2, 3], "observed", attendance="observed"),
        fit.bayesian([0, 0.5, 2, 3], "observed", attendance="observed", samples=2).models[1],
    ):
        assert model.attendance == pytest.approx([1, 0.9, 0.8, 0.8])
        assert model.retention == pytest.approx([1, 0.75, 0.3125, 0.3125])
    assert fit.model().attendance is None and fit.model(attendance=0.9).attendance == 0.9


def test_dropout_alone_gives_no_attendance():
    fit = cd.fit(pilot(drawn(40, [1, 0.8, 0.6], 1)), covariance=None)
    model = fit.model(retention="observed", attendance="observed")
    assert fit.attendance.tolist() == [1, 1, 1] and "Attendance" not in str(fit)
    assert model.attendance is None and model.retention == pytest.approx(fit.retention)


def test_many_visits_are_summarised():
    fit = cd.fit(pilot(drawn(200, np.ones(30), 0.8)), covariance=None)
    assert fit.attendance.mean() == pytest.approx(0.8, abs=0.01)
    assert f"on average, and down to {fit.attendance.min():.1%} at time" in str(fit)


def test_only_clearly_missed_visits_get_a_warning():
    missed = cd.fit(pilot(drawn(50, [1, 0.9, 0.8, 0.8], 0.8)), covariance=None)
    with pytest.warns(cd.FitWarning, match="Add attendance='observed'") as caught:
        missed.model(retention="observed")
    assert caught[0].filename == __file__
    strays = []
    for subjects, count in ((8, 2), (300, 10)):
        seen = np.ones((subjects, 4), dtype=bool)
        seen[:count, 1] = False
        strays.append(cd.fit(pilot(seen), covariance=None))
    with warnings.catch_warnings(action="error"):
        missed.model()
        missed.model(retention="observed", attendance="observed")
        missed.model(retention="observed", attendance=1)
        for fit in strays:
            fit.model(retention="observed")


def test_bad_attendance_is_refused():
    data = pilot(np.ones((30, 4)))
    with pytest.raises(cd.InputError, match="attendance='pilot'"):
        cd.fit(data, covariance=None).model(attendance="pilot")
    scattered = cd.fit(data.assign(time=np.random.default_rng(0).uniform(0, 50, 120)), covariance=None)
    assert np.isnan(scattered.attendance).all()
    with pytest.raises(cd.InputError, match=r"attendance='observed' is given, but .* form no visits"):
        scattered.model([0, 5], attendance="observed")
