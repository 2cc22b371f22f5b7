"""The exports of trials: marked rows, codes among times and scores, and REDCap's layout."""

import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import cvxdesign as cd


def trial(times=(0, 3, 6, 9), subjects=20, seed=0):
    rng = np.random.default_rng(seed)
    scores = 60 + 5 * rng.normal(size=(subjects, 1)) + 2 * rng.normal(size=(subjects, len(times)))
    return pd.DataFrame(
        {
            "subject": np.repeat(range(1, subjects + 1), len(times)),
            "time": list(times) * subjects,
            "score": scores.round(1).ravel(),
        }
    )


def advice_in(notes):
    return eval(re.search(r"where=(\{.*?\})", " ".join(notes))[1])


TRIAL = trial()
IS_MARKED = (TRIAL.time == 9) & (TRIAL.subject > 12)


@pytest.mark.parametrize(
    ("name", "marked", "other"),
    [
        ("DTYPE", "WOCF", ""),
        ("dtype", "Average", "Observed"),
        ("MDV", 1.0, 0.0),
        ("mdv", "1", "."),
        ("EVID", 4, 0),
        ("AMT", 250, 0),
        ("BLQ", 1, 0),
        ("CENS", 1, 0),
        ("IMPUTFL", "Y", None),
        ("score_imputed", True, False),
        ("LOCF flag", "yes", "no"),
        ("QSDRVFL", "Y", ""),
        ("VSSTAT", "NOT DONE", ""),
    ],
)
def test_rows_that_were_not_measured(name, marked, other, read):
    data = TRIAL.assign(score=TRIAL.score.mask(IS_MARKED, 0))
    data[name] = [marked if is_marked else other for is_marked in IS_MARKED]
    notes = read(data).notes
    assert f"{name!r} marks 8 of the 80 scores" in notes[0]
    pilot = read(data, where=advice_in(notes))
    assert pilot.score.tolist() == TRIAL.score[~IS_MARKED].tolist()
    assert not pilot.notes


@pytest.mark.parametrize(
    "columns",
    [
        {"DTYPE": "", "MDV": 0, "PARAMCD": "ALT"},
        {"dtype": np.where(TRIAL.subject > 10, "T1", "T2")},
        {"AMT": 10 * (TRIAL.subject % 3), "cens": TRIAL.subject % 2},
        {"age_imputed": TRIAL.subject % 2, "retest": TRIAL.time > 0},
        {"cmt": ["late", "tired", *[""] * 78]},
    ],
)
def test_columns_that_only_look_like_markers(columns, read):
    assert not read(TRIAL.assign(**columns)).notes


def test_doses_without_a_score_need_no_advice(read):
    data = TRIAL.assign(score=TRIAL.score.mask(IS_MARKED), EVID=1 * IS_MARKED, CMT=2 - IS_MARKED)
    assert "where=" not in " ".join(read(data).notes)


@pytest.mark.parametrize("name", ["PARAMCD", "Param", "LBTESTCD", "DVID", "CMT"])
def test_several_parameters(name, read):
    data = pd.concat([TRIAL.assign(**{name: 2}), trial(seed=1).assign(**{name: 3})])
    notes = read(data).notes
    assert f"2 parameters in the column {name!r}" in notes[0]
    assert read(data, where=advice_in(notes)).score.tolist() == TRIAL.score.tolist()
    assert not read(data, where={name: [2, 3]}).notes


def test_an_error_in_another_parameter_names_the_parameters(read):
    data = pd.concat([TRIAL.assign(LBTESTCD="ALT"), TRIAL.assign(LBTESTCD="COLOR", score="AMBER")])
    with pytest.raises(cd.InputError, match=r"'AMBER'.*where=\{'LBTESTCD': 'ALT'\}"):
        read(data)


@pytest.mark.parametrize(
    ("times", "label"),
    [
        ((0, 4, 12, 999), None),
        ((1, 2, 3, 99), None),
        ((0, 6, 12, -99), None),
        ((0, 24, 52, 99), "End of Treatment"),
        ((0, 24, 52, 98), "Early termination"),
        ((1, 2, 3, 501), "Unscheduled"),
        ((1, 2, 3, 2.1), "UNSCHEDULED 2.1"),
    ],
)
def test_visit_codes(times, label, read):
    data = trial(times).rename(columns={"time": "VISITNUM"})
    if label:
        data["VISIT"] = ["A", "B", "C", label] * 20
    notes = read(data, time="VISITNUM").notes
    assert f"'VISITNUM', {times[-1]} " in notes[0]
    assert advice_in(notes) == {"VISITNUM": list(times[:-1])}


def test_a_visit_code_by_its_copies_its_value_label_or_among_actual_days(read, tmp_path):
    data = trial((0, 24, 52, 99))
    assert not read(data).notes
    pyreadstat.write_sav(data, tmp_path / "t.sav", variable_value_labels={"time": {99: "Last visit"}})
    assert advice_in(read(tmp_path / "t.sav").notes) == {"time": [0, 24, 52]}
    data.loc[data.time == 99, "score"] = data.score[data.time == 52].to_numpy()
    assert advice_in(read(data).notes) == {"time": [0, 24, 52]}
    data = trial((0, 60, 120, 999)).assign(visit=["A", "B", "C", "Z"] * 20)
    data["time"] += data.subject * (data.time < 999)
    assert advice_in(read(data).notes) == {"visit": ["A", "B", "C"]}


@pytest.mark.parametrize(
    ("name", "times", "label"),
    [
        ("week", (0, 2, 4, 52), "End of study"),
        ("AVISITN", (0, 4, 12, 96), "End of Treatment"),
        ("day", (0, 7, 14, 100), "Follow-up"),
        ("day", (0, 7, 14, 98), "D"),
        ("ADY", (1, 43, 85, 99), "End of study"),
        ("time", (0, 30, 90, 365), "Yearly check"),
        ("week", (0, 4, 12, 52), "Primary endpoint"),
        ("AVISITN", (0, 24, 48, 88), "End of Treatment"),
        ("day", (1, 8, 15, 99), "Day 99 (end of study)"),
        ("minute", (0, 30, 120, 999), "Final sample"),
        ("time", (0, 333, 666, 999), "D"),
        ("age", (90, 93, 96, 99), "D"),
    ],
)
def test_late_visits_are_no_codes(name, times, label, read):
    data = trial(times).rename(columns={"time": name}).assign(visit=["A", "B", "C", label] * 20)
    assert not read(data, time=name).notes


def test_a_time_that_the_user_states_is_no_code(read):
    data = trial((0, 1, 2, 99))
    assert not read(data, times=[0, 1, 2, 99]).notes
    assert not read(data, where={"time": [0, 1, 2, 99]}).notes


CLEAN_SCORES = {
    "sum": lambda rng, size: rng.binomial(60, rng.beta(4, 6, size)),
    "skewed": lambda rng, size: rng.lognormal(3, 0.8, size).round(),
    "change": lambda rng, size: rng.normal(0, 4, size).round(),
    "gain": lambda rng, size: rng.normal(8, 4, size).round(),
    "counts": lambda rng, size: rng.negative_binomial(2, 0.6, size),
    "percent": lambda rng, size: (100 * rng.beta(5, 1, size)).round(),
    "decimals": lambda rng, size: rng.normal(2, 1.2, size).round(1),
}


@pytest.mark.parametrize("kind", CLEAN_SCORES)
def test_clean_scores_hold_no_codes(kind, read):
    for seed in range(20):
        scores = CLEAN_SCORES[kind](np.random.default_rng(seed), len(TRIAL))
        assert not read(TRIAL.assign(score=scores)).notes


@pytest.mark.parametrize(
    ("kind", "code"),
    [("sum", -9), ("sum", -1), ("sum", 99), ("skewed", -9), ("skewed", 999), ("change", -99), ("counts", -8)],
)
def test_codes_among_scores(kind, code, read):
    for seed in range(10):
        scores = CLEAN_SCORES[kind](np.random.default_rng(seed), len(TRIAL))
        scores[5::16] = code
        assert f"give missing={code}." in " ".join(read(TRIAL.assign(score=scores)).notes)


def test_the_advice_on_codes_lists_all_and_keeps_those_that_were_given(read):
    data = TRIAL.assign(score=[-7, -8, -9, *TRIAL.score[3:]])
    assert "missing=[-7, -9, -8]" in read(data, missing=-7).notes[-1]


@pytest.mark.parametrize("values", [np.arange(20) % 7 + 30.5, np.array(["f", "m"] * 10)])
def test_a_covariate_in_the_first_row_only(values, read):
    full = TRIAL.assign(x=np.repeat(values, 4))
    once = full.assign(x=full.x.where(full.time == 0), score=full.score.mask(full.index == 0))
    pilot = read(once, covariates="x")
    assert pilot.dropped == {"no score": 1}
    assert np.array_equal(pilot.covariates, read(full, covariates="x").covariates[1:])
    never = once.assign(x=once.x.mask(once.subject == 20))
    assert read(never, covariates="x").dropped["no value of x"] == 4


def test_a_covariate_that_changes_is_not_carried(read):
    data = TRIAL.assign(x=[1, None, None, None, *range(76)])
    assert read(data, covariates="x").dropped == {"no value of x": 3}


def test_a_covariate_is_not_carried_to_another_person_of_the_same_id(read):
    data = pd.concat([TRIAL.assign(site="A", x=1.0), trial(seed=1).assign(site="B", x=2.0)])
    pilot = read(data.assign(x=data.x.where(data.time == 0)), covariates="x")
    assert pilot.covariates.ravel().tolist() == data.x.tolist()


@pytest.mark.parametrize(
    "events",
    [
        ["baseline_arm_1", "month_3_arm_1", "month_6_arm_1", "month_12_arm_1"],
        ["baseline_arm_2", "3_months_arm_2", "6_months_arm_2", "12_months_arm_2"],
        [f"{event} (Arm 1: Dose 20)" for event in ("Baseline", "Week 3", "Week 6", "Week 12")],
    ],
)
def test_events_of_redcap(events, read):
    pilot = read(TRIAL.assign(time=events * 20))
    assert pilot.time.tolist() == [0, 3, 6, 12] * 20
    assert not pilot.notes


def test_arms_in_the_names_of_events(read):
    data = TRIAL.assign(time=[f"week_{row.time}_arm_{1 + row.subject % 2}" for row in TRIAL.itertuples()])
    assert "group='time'" in read(data).notes[0]
    pilot = read(data, group="time")
    assert [pilot.arms[arm] for arm in pilot.arm] == [f"arm {1 + subject % 2}" for subject in TRIAL.subject]
    with pytest.raises(cd.InputError, match="in use"):
        read(TRIAL, group="time")


@pytest.mark.parametrize("name", ["BASE", "first_reading", "AMT"])
def test_a_measured_number_is_no_sign_that_ids_restart(name, read):
    series = [trial(seed=seed) for seed in range(3)]
    for number, part in enumerate(series):
        part[name] = 50 * number if name == "AMT" else part.groupby("subject").score.transform("first")
    pilot = read(pd.concat(series))
    assert pilot.subject.max() + 1 == 20
    assert "different people" not in " ".join(pilot.notes)
