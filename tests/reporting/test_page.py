"""A report's numbers are those of independent calculations, and its text is safe and whole."""

import html
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import cvxdesign as cd
from cvxdesign.cli import main
from cvxdesign.reporting import page

TIMES = np.array([0.0, 2, 4, 6])
KEPT = np.array([1, 0.95, 0.9, 0.8])
ARM = cd.Model(cd.Line(), TIMES, cd.RandomSlope.from_sd(2, 0.25, -0.3), 1.5, KEPT)
TRIAL = cd.Groups({"a": ARM, "b": ARM})
GAIN = "b.slope - a.slope"
RETEST = cd.Model(cd.Exponential(0, 1, 0.6), 6, cd.RandomIntercept(0.5))
COSTS = {"subject_cost": 100, "visit_cost": 20, "item_cost": 5}
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def written(monkeypatch):
    """A report's sections as plain text, and its tables' rows. The figures are left to other tests."""
    monkeypatch.setattr(page, "figures", lambda case, unit: {})

    def write(given, *arguments, **named):
        given.report("r.html", *arguments, **named)
        return read(Path("r.html").read_text("utf-8"))

    return write


def read(source):
    """A page's sections by their ids, its tables' rows by their first cells, and its `source`."""

    def plain(markup):
        return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())

    sections = {
        name: plain(markup) for name, markup in re.findall(r'id="(\w+)">(.*?)(?=id="|</main>)', source, re.S)
    }
    rows = [list(map(plain, re.findall(r"<td.*?</td>", row))) for row in re.findall(r"<tr>.*?</tr>", source)]
    return sections | {row[0]: row[1:] for row in rows if row} | {"source": source}


def variance(counts, error=1.5, slope=0.25, kept=KEPT):
    """Of one arm's slope per subject, from the full covariance of each pattern of dropout."""
    total = np.zeros((2, 2))
    joint = -0.3 * 2 * slope
    for last, weight in enumerate(kept - np.append(kept[1:], 0), 1):
        t = np.repeat(TIMES[:last], counts[:last])
        X = np.column_stack([np.ones_like(t), t])
        V = X @ [[4, joint], [joint, slope**2]] @ X.T + error * np.eye(len(t))
        total += weight * X.T @ np.linalg.solve(V, X)
    return np.linalg.inv(total)[1, 1]


def power(counts, sizes, effect=0.2, **changed):
    shift = effect / np.sqrt(variance(counts, **changed) * sum(1 / size for size in sizes))
    return norm.cdf(shift - norm.isf(0.025)) + norm.cdf(-shift - norm.isf(0.025))


def test_the_subjects_and_each_changed_power_are_those_of_the_full_covariance(written):
    counts = [2, 1, 0, 3]
    report = written(cd.Problem(TRIAL, 6).certify(counts), GAIN, 0.2)

    def cells(**changed):
        needed = next(n for n in range(1, 999) if power(counts, [n, n], **changed) >= 0.8)
        return [f"{power(counts, [half, half], **changed):.1%}", str(2 * needed)]

    half = next(n for n in range(1, 999) if power(counts, [n, n]) >= 0.8)
    assert f"Enrol {2 * half} subjects ({half} in each of the a and b arms)" in report["summary"]
    assert f"has a power of {cells()[0]}" in report["summary"]
    assert report["effect"] == ["0.2", "0.16", *cells(effect=0.16), "0.24", *cells(effect=0.24)]
    assert report["error variance"] == ["1.5", "1", *cells(error=1), "2.25", *cells(error=2.25)]
    assert report["SD of the random slope"][4:] == ["0.306", *cells(slope=0.25 * 1.5**0.5)]
    assert report["dropout by the last time, in %"][4:] == ["28.4", *cells(kept=KEPT**1.5)]
    assert report[GAIN][0] == f"{np.sqrt(2 * variance(counts) / half):.3g}"
    assert "fixed in advance" in report["methods"] and "optimality" not in report["methods"]
    assert "That nothing better exists" in report["proof"]


def test_subjects_that_are_given_are_split_whole_and_too_few_get_a_caution(written):
    design = cd.Problem(cd.Groups({"a": ARM, "b": ARM}, [2, 1]), 6).certify([2, 1, 0, 3])
    report = written(design, GAIN, 0.2, 40)
    assert "(27 in the a arm and 13 in the b arm)" in report["summary"]
    assert f"{power([2, 1, 0, 3], [27, 13]):.1%}" in report["summary"]
    assert "below the 80% that is wanted" in report["cautions"]
    effect = float(
        re.search(r"effect of ([\d.]+), the smallest", written(design, GAIN, subjects=40)["summary"])[1]
    )
    assert power([2, 1, 0, 3], [27, 13], effect) >= 0.8 > power([2, 1, 0, 3], [27, 13], effect - 0.001)


def test_a_plan_brings_its_test_and_is_set_beside_the_best_even_plan(written):
    plan = cd.plan_for_power(TRIAL, GAIN, 0.2, 0.9, **COSTS)
    report = written(plan)
    assert f"Enrol {plan.subjects} subjects" in report["summary"]
    assert f"{plan.power:.1%}" in report["methods"]
    sizes = {k: next(2 * n for n in range(1, 999) if power([k] * 4, [n, n]) >= 0.9) for k in range(1, 12)}
    cost, k = min((size * (180 + 20 * k), k) for k, size in sizes.items())
    assert f"{k} items at each of the times 0, 2, 4 and 6. It needs {sizes[k]} subjects" in report["schedule"]
    assert f"costs {cost:,}, which is {cost / plan.cost - 1:.1%} more" in report["schedule"]
    assert "of a.slope" in written(plan, "a.slope")["summary"]


def test_a_plan_for_a_budget_is_set_beside_the_best_even_plan(written):
    plan = cd.plan_for_budget(ARM, 9000, criterion=cd.COptimal("slope"), **COSTS)
    best = max(9000 // (180 + 20 * k) / variance([k] * 4) for k in range(1, 30))
    assert (
        f"is {best * variance(plan.design.counts) / plan.subjects:.1%} as efficient"
        in written(plan)["schedule"]
    )


def test_a_simulated_plan_says_so_only_of_its_own_test(written):
    plan = cd.plan_for_power(ARM, "slope", 0.3, runs=20, seed=1, **COSTS)
    assert "In 20 simulated studies (seed 1)" in written(plan)["methods"]
    assert "simulated" not in written(plan, effect=0.1)["methods"]


def test_shares_are_rounded_to_subjects_that_have_the_power(written):
    shares = cd.Problem(RETEST, 2, constraints=cd.Bounds(upper=1)).allocate()
    report = written(shares, "plateau", 0.5)
    total, *sizes = map(
        int, re.findall(r"(?:Enrol|subjects,|;) (\d+)", report["summary"])[: len(shares.shares) + 1]
    )
    rounded = shares.certify(shares.schedules, sizes)
    assert sum(sizes) == total
    assert rounded.power("plateau", 0.5) >= 0.8
    assert f"{rounded.power('plateau', 0.5):.1%}" in report["summary"]
    assert "in its exact shares" in report["proof"]


def test_without_a_test_there_is_no_sample_size(written):
    report = written(cd.Problem(RETEST, 30).solve("newton"))
    assert "The number of subjects is open" in report["summary"]
    assert "enrol" not in report["methods"]
    assert "The counts are fractions" in report["cautions"]
    assert "The uniform design is" in report["schedule"]
    assert report["error variance"][2].startswith("-") and report["error variance"][4].startswith("+")


BANK = cd.ItemBank({"easy": -1.25, "hard": 1.75, "mid": 0.35}, 1.45, 0.15, stock=3)


@pytest.mark.parametrize(
    ("model", "limits", "values"),
    [
        (
            cd.Model(cd.Logistic(0.11, 1.2, 1.3, -1.4), 5, cd.AR1(0.55, 0.66), 0.77),
            cd.MaxVisits(4),
            "0.11 1.2 1.3 -1.4 0.55 0.66 0.77",
        ),
        (
            cd.Model(cd.Emax(0.2, 1.7, 2.3), 4, cd.CompoundSymmetry(0.45, 0.35), [1.1, 1.2, 1.3, 1.4]),
            cd.MinPerVisit(2),
            "2.3 0.45 0.35 1.1 1.4",
        ),
        (
            cd.Model(cd.Gompertz(3.1, 2.2, 0.9), 4, cd.RandomCoefficients([[0.37]], "rate")),
            cd.Bounds(0, 7),
            "3.1 2.2 0.9 0.37 7",
        ),
        (
            cd.Model(cd.PiecewiseLinear([1.5]), 4, np.eye(4) * 0.8 + 0.15),
            cd.Budget(91, 1.25, 2.5),
            "1.5 0.9747 0.158 91 1.25 2.5",
        ),
        (
            cd.Model(cd.Polynomial(2), range(0, 40, 2), cd.ContinuousAR1(0.9, 0.85)),
            cd.MinGap(5.5),
            "38 0.9 0.85 5.5",
        ),
        (
            cd.Model(cd.Unstructured(), 2, retention=[0.9, 0.62]),
            cd.LinearConstraint([1, 3], upper=17),
            "38% 90 62 17",
        ),
        (
            cd.Model(cd.Ratio(0.3), 3, cd.RandomIntercept(0.41), response=cd.Poisson(0.65)),
            cd.MultipleOf(2),
            "0.3 0.41 0.65 2",
        ),
        (cd.Model(cd.Line(0, 0.3), 3, response=cd.Binary([-1.1, 0, 1.1], 1.6, 0.2)), (), "-1.1 1.6 0.2"),
        (cd.Model(cd.Line(0, 0.3), 3, cd.RandomIntercept(1), response=BANK), (), "-1.25 1.75 1.45 0.15 3"),
        (cd.Model(cd.Regressors([[1, 0.25], [1, 0.75]], ["{a}", "b"]), 2), (), "{a} 0.25 0.75"),
        (cd.Model(cd.Curve(lambda t, a, k: a * np.exp(-k * t), a=2.5, k=0.35), 4), (), "2.5 0.35"),
        (cd.Model(cd.Line(), 8, cd.AR1(1.9, 0.45), 0), (), "1.9 0.45 one"),
        (cd.Groups({"x": RETEST, "y": RETEST.replace(rate=0.35)}, shared="initial"), (), "0.6 0.35 common"),
        (cd.Maximin.from_grid(RETEST, {"rate": [0.3, 0.45, 0.5, 0.7, 1.25]}), (), "worst 0.3 1.25"),
        (cd.Bayesian([cd.Model(cd.Line(), 6), RETEST], [1, 3]), (), "0.25 0.75 straight exponential"),
    ],
)
def test_every_value_is_stated_in_words_also_after_saving(model, limits, values, written):
    design = cd.Problem(model, 6, constraints=limits).solve_exact(gap=0.01)
    design.save("r.json")
    for given in (design, cd.load("r.json")):
        stated = written(given, subjects=60)["assumptions"]
        assert set(values.split()) <= {word.strip(".,;()[]") for word in stated.split()}
        assert not re.search(r"\w\(\w+=", stated)


def test_users_text_stays_text_and_nothing_is_fetched():
    evil = '<script>alert(1)</script><img src="x">$_^{{7*7}}'
    model = cd.Groups({evil: ARM, "_b": ARM})
    cd.Problem(model, 6).solve_exact().report("r.html", {f"{evil}.slope": 1}, 0.2, title=evil + "\ud800")
    source = Path("r.html").read_text("utf-8")
    assert "<script" not in source
    assert evil in read(source)["methods"]
    assert [link[:21] for link in re.findall(r'(?:src|href)="([^"]*)', source)] == [
        "data:image/png;base64"
    ] * 2
    assert not re.search(r"://|url\(|@import", source)


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_chromium_shows_it_whole_on_a_narrow_screen_and_prints_it(tmp_path):
    cd.plan_for_power(cd.Groups({"<i>a": ARM, "b": ARM}), "b.slope", 0.2, **COSTS).report(
        "r.html", title="<b>"
    )
    probe = """<script>onload = () => document.title = JSON.stringify([
        document.querySelector("h1").textContent,
        [...document.images].map(each => each.naturalWidth > 0), document.querySelectorAll("i, b").length,
        document.documentElement.scrollWidth <= innerWidth,
        performance.getEntriesByType("resource").length])</script>"""
    source = Path("r.html").read_text("utf-8")
    Path("probed.html").write_text(re.sub(r"<meta http-equiv[^>]*>", probe, source), "utf-8")

    def run(name, *options):
        quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND", "--disable-gpu"]
        command = [BROWSER, "--headless", f"--user-data-dir={tmp_path / 'profile'}", *quiet]
        if hasattr(os, "geteuid") and os.geteuid() == 0:  # as root it must
            command.append("--no-sandbox")
        return subprocess.run(
            [*command, *options, (tmp_path / name).as_uri()], capture_output=True, check=True
        ).stdout

    shown = run("probed.html", "--dump-dom", "--window-size=500,900").decode()
    assert html.unescape(re.search("<title>(.*?)</title>", shown)[1]) == '["<b>",[true,true],0,true,0]'
    run("r.html", f"--print-to-pdf={tmp_path / 'r.pdf'}")
    assert 2 <= len(re.findall(rb"/Type /Page\b", Path("r.pdf").read_bytes())) <= 6


def test_without_matplotlib_it_is_written_with_a_warning(monkeypatch):
    design = cd.Problem(ARM, 6).solve_exact()
    for name in ("matplotlib", "matplotlib.figure"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.warns(UserWarning, match=r"no figures.*\[plot\]") as caught:
        design.report("r.html", "slope", 0.2)
    assert caught[0].filename == __file__
    assert "Enrol" in Path("r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("path", "arguments", "message"),
    [
        ("kept.json", {}, "End it in .html"),
        (None, {}, "not a file's name"),
        ("absent/kept.html", {}, "cannot be written"),
        ("kept.html", {"effect": 0.2}, "target=None.*a.slope"),
        ("kept.html", {"target": "slop"}, "Did you mean"),
        ("kept.html", {"target": GAIN, "effect": 0}, "too small"),
        ("kept.html", {"target": GAIN, "effect": [1, 2]}, "effect="),
        ("kept.html", {"subjects": 1}, "leaves an arm"),
        ("kept.html", {"subjects": 20.5}, "subjects=20.5"),
        ("kept.html", {"power": 80}, "power=80"),
        ("kept.html", {"target": GAIN, "subjects": 2, "test": "t"}, "degrees of freedom"),
        ("kept.html", {"title": 3}, "title=3"),
    ],
)
def test_bad_input_is_refused_and_loses_nothing(path, arguments, message):
    for name in ("kept.json", "kept.html"):
        Path(name).write_text("mine")
    with pytest.raises(cd.InputError, match=message):
        cd.Problem(TRIAL, 6).certify([3, 0, 0, 3]).report(path, **arguments)
    assert [file.read_text() for file in Path().iterdir()] == ["mine"] * 2


def test_a_design_that_estimates_nothing_has_no_report():
    with pytest.raises(cd.NotEstimableError, match="nothing to report"):
        cd.Problem(ARM, 6).certify([6, 0, 0, 0]).report("r.html")


def test_the_command_verifies_the_file_and_names_it(capsys):
    cd.Problem(ARM, 2, constraints=cd.Bounds(upper=1)).allocate(30, variances=True).save("my.json")
    assert main(["report", "my.json", "--target", "slope", "--effect", "0.3", "--test", "t"]) == 0
    report = read(Path("my.html").read_text("utf-8"))
    assert "cvxdesign verify my.json" in report["proof"]
    assert f"made with cvxdesign {cd.__version__}" in report["proof"]
    assert "Biometrics Bulletin" in report["methods"]
    assert "slope_variance" in report
    assert main(["report", "my.json", "my.json"]) == 2
    Path("my.json").write_text(Path("my.json").read_text().replace("1.5", "2.5", 1))
    assert main(["report", "my.json", "other.html"]) == 1
    assert not Path("other.html").exists()


def test_repeated_items_without_variation_between_visits_get_a_caution_and_a_row(written):
    once, twice = (written(cd.Problem(ARM, 4).certify(n), "slope", 0.2, 40) for n in ([1] * 4, [2, 0, 0, 2]))
    assert "average all error away" in twice["cautions"]
    assert "average all error away" not in once["cautions"]
    # Half of the error in common makes two items as good as 4/3.
    assert (
        twice["% of the error common to a visit's items"][5]
        == f"{power([1, 0, 0, 1], [40], error=1.125):.1%}"
    )


def test_a_doubtful_power_is_qualified_and_can_be_simulated(written):
    design = cd.Problem(RETEST, 12, cd.COptimal("rate")).solve_exact()
    assert "may overstate" in written(design, effect=1.2)["methods"]
    report = written(design, None, 0.6, 40, runs=10, seed=1)
    check = cd.check_precision(design, 40, effect=0.6, runs=10, seed=1)
    assert f"(seed 1) it was {check.power.observed:.1%}" in report["methods"]
    assert "too non-linear" not in report["cautions"]


def test_the_unit_and_an_effect_other_than_the_curves_are_stated(written):
    report = written(cd.Problem(RETEST, 12).solve_exact(), "plateau - initial", 0.3, unit="weeks")
    assert "Time is counted in weeks" in report["summary"]
    assert "give plateau - initial = 1, but the effect to detect is 0.3." in report["assumptions"]
