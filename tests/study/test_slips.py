"""Slips in describing a trial get a caution with the other number, and their correct neighbours get none."""

import inspect
import pickle

import pytest
from scipy.special import logit

import cvxdesign as cd

LAST = "new(26) - old(26)"


def trial(times=(0, 12, 26), shared=(), unit="weeks", **more):
    arm = cd.Model(cd.Unstructured(), times, cd.TotalCovariance(1, 0.5), unit=unit, **more)
    return cd.Groups({"old": arm, "new": arm}, shared=shared)


def remission(old, new):
    arms = [cd.Model(cd.Unstructured([mean]), [26], response=cd.Binary()) for mean in (old, new)]
    return cd.Groups({"old": arms[0], "new": arms[1]})


def assert_names(slip, meant, words):
    """The slip's only caution has these words and the subjects of what was meant, which itself has none."""
    (caution,) = slip.cautions
    assert words in caution
    assert f"takes {meant.subjects}" in caution or f"({meant.subjects} in whole groups)" in caution
    assert meant.cautions == ()


def test_a_shared_mean_after_time_0():
    slip = cd.sample_size(trial([12, 26], "mean1"), LAST, 0.3)
    assert_names(slip, cd.sample_size(trial([12, 26]), LAST, 0.3), "equal at week 12")


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (trial(shared="mean1"), LAST),
        (trial([-2, 26], "mean1"), LAST),
        (trial([12, 26], "mean1"), "(new(26) - new(12)) - (old(26) - old(12))"),
        (trial([1, 2, 3], "mean1", unit=None), "new(3) - old(3)"),
        (trial([1, 3], "mean1", unit="waves"), "new(3) - old(3)"),
        (trial([12, 26], "mean1"), "new.mean2 - mean1"),
        (trial(attendance=0.5), LAST),
        (trial(), "(new(26) + old(26)) / 2"),
        (trial(), "new(12) + new(26) - old(12) - old(26)"),
    ],
)
def test_ordinary_trials_get_no_caution(model, target):
    assert cd.sample_size(model, target, 0.3).cautions == ()


def test_a_forgotten_side():
    def sized(*arguments):
        return cd.sample_size(trial(), LAST, cd.NonInferiority(0.3, *arguments))

    assert_names(sized(0.05), sized(0.05, "lower"), "counts as a gain")
    assert "no study can show" in sized(0.3).cautions[0]
    assert sized(0.05, "higher").cautions == sized(0).cautions == sized(-0.05).cautions == ()
    design = cd.Problem(trial(), 3).certify([1, 1, 1])
    with pytest.warns(cd.DesignWarning, match="counts as a gain"):
        design.subjects_for_power(LAST, pickle.loads(pickle.dumps(cd.NonInferiority(0.3, 0.05))))


def test_the_default_side_shows_and_saves_as_the_stated_one(tmp_path):
    assert repr(inspect.signature(cd.NonInferiority).parameters["better"].default) == "'higher'"
    goals = {"default": cd.NonInferiority(0.3, 0.05), "stated": cd.NonInferiority(0.3, 0.05, "higher")}
    assert goals["default"] == goals["stated"]
    for name, goal in goals.items():
        cd.sample_size(trial(), LAST, goal).save(tmp_path / f"{name}.json")
    assert (tmp_path / "default.json").read_text() == (tmp_path / "stated.json").read_text()


def test_a_level_that_is_halved_twice():
    def sized(effect, **test):
        return cd.sample_size(trial(), LAST, effect, **test)

    goal = cd.NonInferiority(0.3)
    assert_names(sized(goal, alpha=0.025), sized(goal, alpha=0.025, sides=1), "sides=1")
    assert sized(goal, alpha=0.0125, sides=1).cautions == sized(0.3, alpha=0.025).cautions == ()


def test_the_share_missed_as_the_attendance():
    slip, meant = (cd.sample_size(trial(attendance=chance), LAST, 0.3) for chance in (0.05, 0.95))
    assert_names(slip, meant, "attendance=0.95")


def test_rates_as_logits():
    (caution,) = cd.sample_size(remission(0.3, 0.45), LAST).cautions
    assert "rates of 57% and 61%" in caution and "-0.847 and -0.201" in caution
    for logits in (logit([0.6, 0.7]), (0, 0.5), (0.5, 1.2)):
        assert cd.sample_size(remission(*logits), LAST).cautions == ()


@pytest.mark.parametrize("target", ["new(26) + old(26)", "new.mean3 + old.mean3"])
def test_a_sum_of_arms(target):
    (caution,) = cd.sample_size(trial(), target, 0.3).cautions
    assert "adds two arms" in caution


@pytest.mark.parametrize(
    ("response", "words"), [(cd.Binary(), "latent correlation"), (cd.Poisson(), "log rates")]
)
def test_a_total_covariance_beside_a_response_is_refused_with_a_remedy(response, words):
    with pytest.raises(cd.InputError, match=f"give a RandomIntercept .* {words}"):
        cd.Model(cd.Unstructured([0, 0]), 2, cd.TotalCovariance(1, 0.4), response=response)
