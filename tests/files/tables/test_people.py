"""Subjects, arms and covariates."""

import numpy as np
import pandas as pd
import pytest

import cvxdesign as cd


def trial(column="group", restart=True, same_people=False, drift=0.0):
    """Two levels of `column` with 20 ids each, at four times."""
    rng = np.random.default_rng(0)
    person, time = np.divmod(np.arange(160), 4)
    intercept = rng.normal(0, 2, 40)[person % 20 if same_people else person]
    return pd.DataFrame(
        {
            column: np.where(person < 20, "treated", "control"),
            "subject": person % 20 if restart else person,
            "time": time + rng.uniform(-drift, drift, 160),
            "score": intercept + time + rng.normal(size=160),
        }
    )


def widened(frame):
    index = [name for name in frame if name not in ("time", "score")]
    return frame.pivot_table("score", index, "time", sort=False).add_prefix("week ").reset_index()


def subject_count(pilot):
    return len(set(pilot.subject))


FORMS = [lambda frame: frame, widened, lambda frame: frame.to_csv(), lambda frame: widened(frame).to_csv()]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("column", ["group", "StudySite"])
def test_ids_that_restart_are_split(read, form, column):
    data = form(trial(column))
    pilot = read(data)
    assert subject_count(pilot) == 40 and f"subject=['{column}', 'subject']" in pilot.notes[-1]
    assert [(trait.name, sorted(trait.codes)) for trait in pilot.traits] == [(column, [0] * 20 + [1] * 20)]
    assert subject_count(read(data, subject=[column, "subject"])) == 40
    assert subject_count(read(data, subject=["subject"])) == 20
    for subject in ("subject", [column, "subject"]):
        pilot = read(data, subject=subject, group=column)
        assert (subject_count(pilot), pilot.arms) == (40, ("treated", "control"))
        assert column not in [trait.name for trait in pilot.traits]
        assert pilot.arm.tolist() == [0] * 80 + [1] * 80


def test_ids_that_restart_in_arms_and_centres(read):
    data = pd.concat(
        [trial().assign(centre="A"), trial().assign(centre="B", score=lambda f: f.score[::-1].values)]
    )
    assert subject_count(read(data)) == subject_count(read(data, group="group")) == 80
    assert subject_count(read(data, group="group", covariates=["centre"])) == 80


@pytest.mark.parametrize(
    "data",
    [trial("Zentrum"), trial("treatment"), trial(drift=0.2), trial("x", drift=0.2), trial(same_people=True)],
)
def test_ids_that_may_restart_are_refused(read, data):
    with pytest.raises(cd.InputError, match=rf"give subject=\['{data.columns[0]}', 'subject'\]"):
        read(data)


def test_items_and_changes_over_time_split_no_one(read):
    distinct = trial(restart=False)
    for data, count in [
        (trial("item"), 20),
        (trial("form", same_people=True), 20),
        (distinct.assign(group=distinct.time > 1), 40),
        (distinct.assign(group=distinct.group.mask(distinct.index == 5, "typo")), 40),
    ]:
        pilot = read(data)
        assert (subject_count(pilot), pilot.notes) == (count, [])


def test_repeated_ids_in_a_wide_table_are_pointed_out(read):
    assert "have several rows" in read(widened(trial()).drop(columns="group")).notes[0]


def test_traits_are_constant_and_shared(read):
    data = trial(restart=False).assign(name=lambda f: f.subject, late=lambda f: f.time > 1, study="one")
    for form in (data, data.to_csv()):
        assert {trait.name: trait.codes.tolist() for trait in read(form).traits} == {
            "group": [0] * 20 + [1] * 20
        }


TEXT = "subject,time,score,arm,sex,kg\n1,0,3,none,M,70\n1,1,4,,M,71.5\n"
TEXT += "2,0,5,drug,F,NA\n2,1,6,drug,F,60\n3,0,7,,X,9\n"


def test_arms_and_covariates(read):
    pilot = read(TEXT, group="arm", covariates=["sex", "kg"])
    assert (pilot.arms, pilot.arm.tolist()) == (("none", "drug"), [0, 0, 1])
    assert (pilot.covariate_names, pilot.covariates.tolist()) == (
        ("sex[F]", "kg"),
        [[0, 70], [0, 71.5], [1, 60]],
    )
    assert pilot.dropped == {"no group": 1, "no value of kg": 1} and "1 × no value of kg" in pilot.notes[0]
    wide = read("subject,baseline,t1,t2\n1,9,3,4\n2,8,5,6\n", covariates="baseline")
    assert (wide.time.tolist(), wide.covariates.tolist()) == ([1, 2, 1, 2], [[9], [9], [8], [8]])
    assert read(TEXT).covariates.shape == (5, 0)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (TEXT, {"group": "arms"}, "group='arms' is not a column. Did you mean 'arm'"),
        (TEXT, {"group": ["arm", "sex"]}, "is not one column"),
        (TEXT, {"group": "arm", "covariates": ["arm"]}, "in use"),
        (TEXT, {"subject": None}, "subject=None is not a column"),
        (TEXT, {"subject": []}, "names no column"),
        (TEXT.replace("60", "6o"), {"covariates": ["kg"]}, "kg is '6o', which is not a number"),
        (trial().assign(one=1), {"covariates": ["one"]}, "has one value"),
        (trial().assign(x=[f"w{k}" for k in range(160)]), {"covariates": ["x"]}, "the limits are 100"),
        (trial().assign(x=range(160)), {"group": "x"}, "the limit is 100"),
    ],
)
def test_refusals(read, data, options, message):
    with pytest.raises(cd.InputError, match=message):
        read(data, **options)
