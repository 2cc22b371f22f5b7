"""The examples that plan a study again run, and keep the rules that they teach."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cvxdesign as cd

EXAMPLES = Path(__file__).parents[2] / "examples"
waves = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "two_waves.py")))
visits = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "remaining_visits.py")))

pytestmark = pytest.mark.filterwarnings("error::cvxdesign.DesignWarning", "error::cvxdesign.FitWarning")


def test_the_study_in_two_waves(capsys):
    waves.main()
    printed = capsys.readouterr().out
    assert "First plan: 82 subjects" in printed
    assert "Second wave: 214 more subjects, with the tests [4, 0, 4, 4, 0, 2, 6]" in printed
    assert "differ by 4.50, with a standard error of 1.30" in printed


def test_the_study_with_new_remaining_visits(capsys):
    visits.main()
    printed = capsys.readouterr().out
    assert "60 subjects, with the weekly readings [7, 3, 2, 0, 0, 0, 0, 0, 0, 0, 0, 4, 8]" in printed
    assert "New plan: the weekly readings [7, 3, 2, 1, 1, 0, 0, 0, 1, 1, 2, 3, 3]" in printed
    assert "differ by -0.467 a week, with a standard error of 0.139" in printed


def test_the_second_wave_is_the_smallest_with_which_both_have_the_power():
    first, total = waves.plan(waves.GUESS)
    second, further = waves.plan_again(waves.TRUTH, first, total)
    model = waves.trial(waves.TRUTH)
    contrast = np.array([0, -1, 0, 0, 1, 0])

    def error(subjects):
        information = 40 * model.information(first.counts) + subjects * model.information(second.counts)
        return np.sqrt(contrast @ np.linalg.solve(information, contrast))

    assert error(further) < waves.EFFECT / (1.95996 + 0.84162) < error(further - 2)


@pytest.mark.parametrize(("variance", "subjects"), [(1, 82), (1000, 400)])
def test_the_study_never_shrinks_and_keeps_its_limit(variance, subjects):
    first, total = waves.plan(waves.GUESS)
    _, further = waves.plan_again(waves.GUESS.replace(variance=variance), first, total)
    assert waves.FIRST_WAVE + further == subjects


def test_the_two_waves_have_different_subjects():
    design, _ = waves.plan(waves.GUESS)
    scores = waves.joined(cd.simulate(design, 4, seed=1), cd.simulate(design, 6, seed=2))
    assert np.bincount(scores["subject"]).tolist() == [0] + [waves.TESTS] * 10


def test_a_new_schedule_keeps_the_past_readings_and_changes_the_rest():
    first = visits.plan(visits.GUESS)
    new = visits.plan_again(visits.TRUTH, first)
    possible = visits.possible_readings(visits.trial(visits.TRUTH), 4, seed=1)
    past = visits.taken(possible, first, visits=visits.PAST)
    whole = visits.taken(possible, new)
    assert whole["score"][whole["time"] < visits.PAST].tolist() == past["score"].tolist()
    assert np.bincount(whole["time"].astype(int)).tolist() == (4 * new.counts).tolist()
    assert new.counts.tolist() != first.counts.tolist()
