import copy
import json
import random

import numpy as np
import pytest

import cvxdesign as cd
from cvxdesign.api.promotion import promoted
from cvxdesign.design.statement import Statement
from cvxdesign.files.studies.plain_data import plain_effect, state
from cvxdesign.files.studies.reader import effect_from, problem_from
from cvxdesign.files.studies.vocabulary import TYPES
from cvxdesign.model.arms import reduce
from cvxdesign.model.model import arms_of
from cvxdesign.support.immutable import Value

THIRD = 1 / 3
TIMES = [0, THIRD, 1, 2.5, 4]
GROWTH = cd.Exponential(0.1, 1, THIRD)
BASE = cd.Model(GROWTH, TIMES, cd.AR1(0.5, 0.6))
MATRIX = 0.7 ** np.abs(np.subtract.outer(TIMES, TIMES))
ARMS = cd.Groups(
    {"treated": BASE.replace(rate=2), "a.b ü": cd.Model(GROWTH, TIMES), "Treated": BASE}, [1, 2, 4], "initial"
)
CURVES = [
    cd.Line(),
    cd.Line(1, THIRD),
    cd.Ratio(),
    cd.Ratio(2),
    cd.Polynomial(2),
    cd.Polynomial(1, [1, THIRD]),
    cd.PiecewiseLinear([1.1]),
    cd.Unstructured(),
    cd.Unstructured(TIMES),
    cd.Regressors(MATRIX[:, :2], ["type", "b"], [1, 2]),
    cd.Logistic(0, 1, 2, -THIRD),
    cd.Emax(0, 1, THIRD),
    cd.Gompertz(1, 2, THIRD),
]
COVARIANCES = [
    None,
    MATRIX,
    cd.CompoundSymmetry(THIRD, 1),
    cd.ContinuousAR1(1, THIRD),
    cd.RandomIntercept(THIRD),
    cd.RandomSlope([[1, 0.1], [0.1, THIRD]]),
    cd.RandomCoefficients(np.eye(3)),
    cd.RandomCoefficients(THIRD, on="rate"),
    cd.AR1(1, 0.5) + None,
    cd.AR1(1, 0.5) + MATRIX + cd.RandomIntercept(2),
    MATRIX + cd.RandomIntercept(2),
]
MODELS = [
    *(cd.Model(curve, TIMES) for curve in CURVES),
    *(cd.Model(GROWTH, TIMES, covariance) for covariance in COVARIANCES),
    cd.Model(GROWTH, 5, None, [1, 2, 3, 4, THIRD], [1, 0.9, 0.9, THIRD, 0]),
    cd.Model(GROWTH, TIMES, dropout=THIRD, attendance=[1, 0.9, 0.9, THIRD, 1], outcome="Größe"),
    cd.Model(GROWTH, TIMES, response=cd.ItemBank([0, 1], steps=[[], [-THIRD, 1]], scoring="graded")),
    cd.Model(cd.Ratio(), [3], [[2.0]]),
    cd.Model(GROWTH, TIMES, cd.AR1(1, 0.5), clusters=cd.Clusters(12, icc=THIRD)),
    cd.Model(GROWTH, TIMES, clusters=cd.Clusters(range(5, 60), cd.RandomIntercept(THIRD) + MATRIX)),
    cd.Model(GROWTH, TIMES, response=cd.Binary(TIMES, THIRD, 0.25)),
    cd.Model(GROWTH, TIMES, cd.AR1(1, 0.5), response=cd.Poisson(THIRD)),
    cd.Model(GROWTH, TIMES, response=cd.ItemBank({"ü": THIRD, "type": 1}, [1, 2], stock=[None, 3])),
    cd.Groups({arm: cd.Model(GROWTH, TIMES, response=cd.ItemBank([0, THIRD])) for arm in "ab"}),
    ARMS,
    cd.Groups({"only": BASE}),
    cd.Bayesian([BASE, cd.Model(cd.Line(), TIMES), ARMS], [THIRD, 0, 5]),
    cd.Bayesian.from_prior(ARMS, {"plateau": cd.Normal(1, 0.1)}, nodes=3),
    cd.Maximin.from_grid(BASE, {"rho": [0, 0.5], "initial": [0.0, -0.0]}),
]
CRITERIA = [
    *"DAEIG",
    cd.DOptimal("rate"),
    cd.AOptimal([0, 1, THIRD]),
    cd.EOptimal(["rate", [1, THIRD, 0], {"plateau": 1, "initial": -1}]),
    cd.COptimal("rate"),
    cd.COptimal([1, 0, THIRD]),
    cd.COptimal({"rate": THIRD}),
    cd.IOptimal([0.5, 7]),
    cd.GOptimal([3]),
]
CONSTRAINTS = [
    cd.Bounds(),
    cd.Bounds(THIRD, [9, None, 9, np.inf, 9]),
    cd.LinearConstraint([1, 1, 0, 0, 0], upper=12),
    cd.LinearConstraint(MATRIX[:2], [None, 1], [40, None]),
    cd.Budget(50, [1, 2, 1, 1, THIRD], 2),
    cd.MaxVisits(4),
    cd.MinGap(1.5),
    cd.MinPerVisit(2),
    cd.MultipleOf(2),
]
TOTAL_COVARIANCES = [cd.TotalCovariance(THIRD, 0.5, "car1"), cd.TotalCovariance([1, 2, 3, 4, THIRD], MATRIX)]
GOALS = [
    cd.NonInferiority(2, THIRD, "lower"),
    cd.Equivalence(THIRD),
    cd.Equivalence([-1, 2], THIRD),
    cd.HalfWidth(THIRD),
    cd.Normal(4, THIRD),
]
PROBLEMS = [
    *(cd.Problem(cd.Model(GROWTH, TIMES, covariance), 4) for covariance in TOTAL_COVARIANCES),
    cd.Problem(BASE, 20, cd.COptimal({"mean(4)": 1, "mean(0)": -1})),
    *(cd.Problem(model, 20) for model in MODELS),
    *(cd.Problem(BASE, 20.5, criterion) for criterion in CRITERIA),
    *(cd.Problem(BASE, 20, constraints=[constraint]) for constraint in CONSTRAINTS),
    cd.Problem(BASE, constraints=[cd.Budget(30), cd.Bounds(1)]),
]
LINE = {"curve": "Line", "times": 3}


def text(problem):
    return json.dumps(state(problem), allow_nan=False)


def again(problem):
    return promoted(cd.Problem, problem_from(json.loads(text(problem)), "saved.json", saved=True))


@pytest.mark.parametrize("problem", PROBLEMS, ids=range(len(PROBLEMS)))
def test_a_problem_comes_back_bit_for_bit(problem):
    assert again(problem) == problem
    assert text(again(problem)) == text(problem)
    assert promoted(cd.Problem, problem_from(state(problem), "study.toml")) == problem


@pytest.mark.parametrize("goal", GOALS, ids=repr)
def test_a_goal_comes_back_bit_for_bit(goal):
    assert effect_from(json.loads(json.dumps(plain_effect(goal))), "saved.json") == goal


def test_the_vocabulary_and_these_tests_cover_every_public_class():
    public = {name for name in cd.__all__ if Value in getattr(getattr(cd, name), "__mro__", ())}
    known = {kind.__name__ for kinds in TYPES.values() for kind in kinds}
    assert public - known == {"Curve", "Problem"}
    stated = "".join(map(text, PROBLEMS)) + json.dumps([plain_effect(goal) for goal in GOALS])
    assert {name for name in known & public if f'"{name}"' not in stated} == {"Model", "Uniform"}


def test_the_words_of_version_one():
    arms = {"a": cd.Model(cd.Line(), 2, cd.RandomIntercept(1)), "b": cd.Model(cd.Line(), 2)}
    problem = cd.Problem(cd.Groups(arms), 10, cd.COptimal({"a.slope": 1}), [cd.Bounds(1)])
    assert state(problem) == {
        "model": {
            "type": "Groups",
            "curve": {"type": "Line"},
            "times": [0, 1],
            "error_variance": 1,
            "models": {"a": {"covariance": {"type": "RandomIntercept", "variance": 1}}, "b": {}},
            "shares": [0.5, 0.5],
            "shared": [],
        },
        "items": 10,
        "criterion": {"type": "COptimal", "target": {"a.slope": 1}},
        "constraints": [{"type": "Bounds", "lower": 1, "upper": None}],
    }


def test_zeros_keep_their_sign():
    curves = [model.curve for model in again(cd.Problem(MODELS[-1], 9)).model.models]
    assert [bool(np.signbit(curve.initial)) for curve in curves] == [False, True, False, True]


def test_a_users_curve_is_stated_by_its_jacobian():
    curve = cd.Curve(lambda t, top, rate: top * np.abs(np.tanh(rate * t)), top=2, rate=0.4)
    problem = cd.Problem(cd.Model(curve, TIMES, cd.AR1(1, 0.5)), 20, cd.IOptimal([9, 1, 0.5]))
    loaded = again(problem)
    assert loaded.model.curve.times.tolist() == sorted([*TIMES, 0.5, 9])
    assert np.array_equal(
        reduce([arms_of(loaded.model)]).blocks.regressors, reduce([arms_of(problem.model)]).blocks.regressors
    )
    assert loaded.model.curve.mean(9) == pytest.approx(2 * np.tanh(3.6), rel=1e-15)
    assert text(loaded) == text(problem)
    with pytest.raises(cd.InputError, match=r"model\.curve\.type: 'Tabulated' is not a type"):
        problem_from(state(problem), "study.toml")


def test_a_function_target_is_stated_by_a_gradient_for_each_model_with_weight():
    def half_life(rate):
        return np.log(2) / rate

    model = cd.Bayesian([BASE.replace(rate=rate) for rate in (1, 3, 2)], [1, 0, 1])
    problem = cd.Problem(model, 20, cd.AOptimal([half_life, "plateau"]))
    target = again(problem).criterion.of[0]
    assert target.label == "half_life"
    assert np.allclose(target.gradients, [[0, 0, -np.log(2)], [0, 0, -np.log(2) / 4]], rtol=1e-9, atol=0)
    assert text(again(problem)) == text(problem)
    with pytest.raises(cd.InputError, match=r"criterion\.of\[0\]\.type"):
        problem_from(state(problem), "study.toml")


def test_a_users_subclass_is_not_stated_as_its_parent():
    class Mine(cd.Exponential):
        pass

    with pytest.raises(cd.InputError, match="Mine is not one of"):
        state(cd.Problem(cd.Model(Mine(0, 1, 1), 4), 9))


def test_a_saved_result_holds_no_priors():
    data = {"items": 9, "model": {"type": "Maximin", **LINE, "grid": {"error_variance": [1, 2]}}}
    assert len(problem_from(data, "study.toml").model.models) == 2
    with pytest.raises(cd.InputError, match=r"model\.grid: .* in a study file"):
        problem_from(data, "saved.json", saved=True)


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value]
    return value


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"itmes": 3}, "itmes: this key is not known here. Did you mean 'items'?"),
        ({"times": 3}, "times: this key is not known here. It belongs in the table [model]"),
        ({"Items": 3}, "Items: this key and items both mean 'items'"),
        ({"items": "9"}, "items: '9' is not a number: quotes make it text"),
        ({"items": "1,000"}, "its comma could mark decimals, thousands or a list"),
        ({"items": True}, "items: True is not a number"),
        ({"items": 10**5000}, "items: this number is too large"),
        ({"items": nested(5000)}, "nested more than 16 deep"),
        ({"items": object()}, "is not text, a number, a list or a table"),
        ({"model": {1: 2}}, "model: a key is not text"),
        ({"model": 3}, "model: 3 is not a table"),
        ({"model": {"curve": "Line"}}, "model: the key 'times' is missing"),
        ({"model": {**LINE, "items": 3}}, "model.items: this key is not known here. It belongs at the top"),
        ({"model": {**LINE, "priors": {}}}, 'It belongs to type = "Bayesian"'),
        ({"model": {**LINE, "type": "Maximin"}}, "model: Maximin needs the key 'grid' or"),
        ({"model": {**LINE, "times": [0, True]}}, "model.times[1]: True is not a number"),
        ({"model": {**LINE, "curve": "Exponentail"}}, "Did you mean 'Exponential'?"),
        ({"model": {**LINE, "curve": "eval"}}, "'eval' is not a type"),
        ({"model": {**LINE, "curve": {"slope": 1}}}, "model.curve: the key 'type' is missing"),
        ({"model": {**LINE, "covariance": [1, 2, 3]}}, "model.covariance: [1, 2, 3] is not a matrix"),
        (
            {"model": {**LINE, "covariance": [{"type": "AR1", "variance": 1, "rho": 2}]}},
            "model.covariance[0]: rho=2 is out of range",
        ),
        (
            {"model": {"type": "Bayesian", "models": [{"type": "Bayesian"}]}},
            "model.models[0].type: 'Bayesian' is not a type that can stand here",
        ),
        ({"criterion": "c"}, "criterion: c needs a target"),
        (
            {"criterion": {"type": "COptimal", "target": "slop"}},
            "criterion: target='slop' is not a parameter",
        ),
        ({"constraints": [{"type": "Bounds", "uper": 3}]}, "constraints[0].uper: this key is not known"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_an_error_names_the_source_the_key_and_the_remedy(change, message):
    with pytest.raises(cd.InputError) as caught:
        problem_from({"items": 9, "model": LINE, **change}, "a.toml")
    assert str(caught.value).startswith("a.toml: ")
    assert message in str(caught.value)


def test_inheritance_cannot_ask_for_unlimited_memory():
    model = {"type": "Maximin", "curve": "Line", "times": 5000, "models": [{}] * 5000}
    with pytest.raises(cd.InputError, match="times together"):
        problem_from({"items": 9, "model": model}, "a.toml")


JUNK = [None, True, "", "rate", "Line", -1, 0, 2, 0.5, 1e308, -1e308, 5e-324, 10**300, np.inf, np.nan]
JUNK += [
    [],
    {},
    [[]],
    [None],
    [{}],
    ["a"],
    [1, [2]],
    [[1e308, -1e308], [-1e308, 1e-308]],
    {"type": []},
    {"a": {}},
]


def places(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def test_mutants_are_problems_or_are_refused_with_our_error():
    rng, refused, rounds = random.Random(1), 0, 3000
    originals = [state(problem) for problem in PROBLEMS]
    own = cd.Model(cd.Curve(lambda t, a: np.exp(a * t), a=1), 2)
    originals += [state(cd.Problem(own, 9, cd.COptimal(lambda a: a**2)))] * 4
    priors = {"slope": {"type": "Normal", "mean": 0, "sd": 1}, "intercept": [1, 2]}
    originals += [{"items": 9, "model": {"type": "Bayesian", **LINE, "priors": priors, "nodes": 2}}] * 4
    for _ in range(rounds):
        data = copy.deepcopy(rng.choice(originals))
        holder, key = rng.choice([(h, k) for h, k in places(data) if isinstance(k, str) or k == 0])
        if rng.random() < 0.1:
            del holder[key]
        else:
            holder[key] = copy.deepcopy(rng.choice(JUNK))
        try:
            assert isinstance(problem_from(data, "mutant", saved=rng.random() < 0.5), Statement)
        except (cd.InputError, cd.InfeasibleError) as error:
            assert str(error).startswith("mutant: ")
            refused += 1
    assert 0.8 * rounds < refused < 0.9 * rounds  # 2,617 are refused
