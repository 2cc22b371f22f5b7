"""Tables that can be read in a wrong way are read rightly, refused, or get a warning that names the error."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cvxdesign as cd

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")


def simulated_scores():
    """The scores of 20 subjects in weeks 0, 6 and 12, on a line with random intercepts."""
    rng = np.random.default_rng(1)
    intercepts = 2 * rng.normal(size=(20, 1))
    errors = rng.normal(size=(20, 3))
    return (50 + np.array([0, 6, 12]) + intercepts + errors).round(2)


SCORES = simulated_scores()
LONG = pd.DataFrame({"subject": np.repeat(range(1, 21), 3), "time": [0, 6, 12] * 20, "score": SCORES.ravel()})
HEADER = "subject,week 0,week 6,week 12"
ROWS = [",".join(map(str, [subject, *scores])) for subject, scores in enumerate(SCORES, 1)]


@pytest.fixture
def rng():
    """A generator for each test, so that its data do not depend on which tests ran before."""
    return np.random.default_rng(2)


@pytest.fixture
def file(tmp_path):
    def write(*lines):
        (tmp_path / "t.txt").write_text("\n".join(lines))
        return tmp_path / "t.txt"

    return write


def warnings_of(data, **options):
    return " ".join(cd.fit(data, **options).warnings)


@pytest.mark.parametrize(("mean", "sd"), [("M", "SD"), ("Avg", "S.D."), ("Mean", "Std Dev")])
def test_summaries_below_numbered_ids_are_no_subjects(mean, sd, file):
    fitted = cd.fit(file(HEADER, *ROWS, f"{mean},50,56,62", f"{sd},2,2,2"))
    assert fitted.estimates == pytest.approx(cd.fit(LONG).estimates)


def test_other_words_below_numbered_ids_get_a_warning(file):
    assert "['Mittel']" in warnings_of(file(HEADER, *ROWS, "Mittel,50,56,62"))


def test_summaries_below_a_bank_are_no_items(file):
    bank = cd.ItemBank.from_table(file("item,b", "q1,0", "q2,1", "Mean,0.5", "S.D.,0.7"))
    assert bank.names == ("q1", "q2")


@pytest.mark.parametrize("codes", [np.array([-1, -2]), range(-2, 0), {-1, -2}])
def test_missing_codes_in_any_container(codes):
    assert cd.fit(LONG.assign(score=[-1, -2, *LONG.score[2:]]), missing=codes).rows_used == 58


def test_missing_codes_that_would_match_nothing():
    assert cd.fit(LONG.assign(score=np.float32([-99.9, *LONG.score[1:]])), missing=-99.9).rows_used == 59
    for codes in ("-1,-2", "98, 99", {"score": [-1]}):
        with pytest.raises(cd.InputError, match="list of codes"):
            cd.fit(LONG, missing=codes)
    assert "The time 99 is in missing=" in warnings_of(LONG.assign(time=[99, *LONG.time[1:]]), missing=99)


def test_visits_given_in_another_unit_than_the_times():
    data = LONG.assign(time=LONG.time * 7, visit=["V1", "V2", "V3"] * 20)
    assert "the data have them at about" in warnings_of(data, times={"V1": 0, "V2": 6, "V3": 12})
    assert "the data have them at about" not in warnings_of(data, times={"V1": 0, "V2": 42, "V3": 84})


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["Baseline", "Wave 2", "Wave 3"], "need not be time 0"),
        ([202411, 202412, 202501], "a year and a month"),
        ([datetime.date(2024, 1, 3), "15/03/2024", "29/03/2024"], "swapped day and month"),
    ],
)
def test_times_that_are_not_what_they_seem(times, message):
    with pytest.raises(cd.InputError, match=message):
        cd.fit(LONG.assign(time=times * 20))


def test_a_second_header_must_be_the_first(file):
    assert cd.fit(file(HEADER, *ROWS[:9], HEADER.upper(), *ROWS[9:])).subjects == 20
    with pytest.raises(cd.InputError, match="comes again with other columns"):
        cd.fit(file(HEADER, *ROWS[:9], "subject,week 0,week 12,week 24", *ROWS[9:]))


def test_a_blank_between_spaces_and_names_that_pandas_has_numbered(file):
    lines = [line.replace(",", " ") for line in ("subject,t0,t6,t12", "0,50,,62", *ROWS)]
    assert "Line 2 has 3 of 4 fields" in warnings_of(file(*lines))
    twice = pd.DataFrame(
        np.c_[SCORES, SCORES + 1], columns=[f"week {k}{end}" for end in ("", ".1") for k in range(3)]
    )
    assert "'week 0.1' is read as another time" in warnings_of(twice, subject=None)


def test_two_outcomes_in_one_table():
    both = pd.concat([LONG.assign(measure="weight"), LONG.assign(measure="height", score=LONG.score + 100)])
    assert "differ almost only by 'measure'" in warnings_of(both)


def test_columns_named_by_an_index_or_given_by_their_values(rng):
    data = LONG.assign(age=np.repeat(rng.normal(size=20), 3))
    assert cd.fit(data, covariates=data.columns[3:]).estimates == cd.fit(data, covariates=["age"]).estimates
    with pytest.raises(cd.InputError, match="no column's name"):
        cd.fit(data, group=data["age"])


def test_a_merged_title_with_a_number(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.active
    for row in (["Pilot study 2024"], ["week 0", "week 6", "week 12"], *SCORES.tolist()):
        sheet.append(row)
    sheet.merge_cells("A1:C1")
    book.save(tmp_path / "t.xlsx")
    assert cd.fit(tmp_path / "t.xlsx", subject=None).subjects == 20


def test_lags_that_cannot_be_kept_are_refused():
    model = cd.Model(cd.Line(), 5, cd.AR1(1, 0.6), 0.1)
    data = pd.DataFrame(cd.simulate(cd.Problem(model, 10).certify([2] * 5), 40, seed=1))
    with pytest.raises(cd.InputError, match="too small for floating point"):
        cd.fit(data.assign(time=data.time / 5000), covariance="ar1").model(np.array([0, 1, 3]) / 5000)
    gap = data.assign(arm=data.subject % 2).query("time != 1")
    with pytest.raises(cd.InputError, match="a visit without scores"):
        cd.fit(gap, "unstructured", "ar1", group="arm", times=[0, 1, 2, 3, 4])


def test_dates_in_months_and_planned_times_in_another_unit(rng):
    days = LONG.time * 30.4375 + rng.integers(-9, 10, 60) * (LONG.time > 0)
    dated = LONG.assign(
        time=pd.Timestamp("2024-01-01") + pd.to_timedelta(days.round() + 3 * LONG.subject, "D")
    )
    plain = cd.fit(dated, origin="subject")
    monthly = cd.fit(dated, origin="subject", unit="months")
    assert monthly.times == pytest.approx([0, 6, 12], abs=0.2)
    assert monthly.estimates["slope"] == pytest.approx(30.4375 * plain.estimates["slope"])
    assert "counted in days" in str(plain)
    with pytest.warns(cd.FitWarning, match="are in days"):
        plain.model([0, 6, 12])
    with pytest.raises(cd.InputError, match="is for dates"):
        cd.fit(LONG, unit="months")


def test_slopes_that_differ_get_a_warning_under_the_default_covariance(rng):
    fanned = LONG.assign(score=LONG.score + LONG.time * np.repeat(rng.normal(size=20), 3))
    assert "A random slope fits clearly better" in warnings_of(fanned)
    assert "random slope" not in warnings_of(LONG) + warnings_of(fanned, covariance="intercept+slope")
