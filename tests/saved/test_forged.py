"""Files that were edited within the tolerances between the stated problem and the stored numbers."""

import copy
import functools
import itertools
import json
from pathlib import Path

import cases
import numpy as np
import oracle
import pytest

import cvxdesign as cd
from cvxdesign.saved import saving

FORGED = Path(__file__).parent / "forged"


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["bounds", "singular", "maximin"])
def test_forged_files_are_refused_with_a_way_out(name, version, tmp_path):
    data = json.loads((FORGED / f"forged-{name}.json").read_text())
    (tmp_path / "forged.json").write_text(json.dumps(data | {"format_version": version}))
    with pytest.raises(cd.VerificationError, match=r"step '\w+' failed.*load\(path, verify=False\)"):
        cd.verify(tmp_path / "forged.json")


@pytest.mark.parametrize(("name", "truth"), [("bounds", 0.046), ("singular", 0.667)])
def test_without_verifying_the_bound_is_computed_afresh(name, truth):
    path = FORGED / f"forged-{name}.json"
    result = cd.load(path, verify=False)
    assert result.counts.tolist() == json.loads(path.read_text())["counts"]
    assert result.status == "feasible"
    assert result.certificate.efficiency_bound == pytest.approx(truth, abs=5e-4)


def test_without_verifying_a_maximin_value_is_computed_afresh():
    assert cd.load(FORGED / "forged-maximin.json", verify=False).value == pytest.approx(0.483, abs=5e-4)


def test_verify_must_be_a_truth_value():
    with pytest.raises(cd.InputError, match="verify='no'"):
        cd.load(FORGED / "forged-bounds.json", verify="no")


def accepted(data, path):
    path.write_text(json.dumps(data))
    try:
        return cd.load(path)
    except cd.VerificationError:
        return None


def assert_true(result):
    problem, counts = result.problem, result.counts[None]
    assert oracle.allowed(problem, counts, True)[0]
    loss = oracle.loss_function(problem)
    truth = loss(oracle.whole_designs(problem)).min() / loss(counts)[0]
    assert result.certificate.efficiency_bound <= truth * (1 + 1e-9)


def nudged(value, size, rng):
    """Every float in nested lists, moved by up to this share of itself."""
    if isinstance(value, list):
        return [nudged(each, size, rng) for each in value]
    return value * (1 + size * rng.uniform(-1, 1))


@functools.cache
def honest(index):
    name, kind = cases.CRITERIA[index % 7], cases.KINDS[index % 4]
    problem = cases.problem(index, name, kind, [("budget", "max visits", "bounds")[index % 3]], 4, 8)
    return json.loads(json.dumps(saving.as_data(problem.solve_exact())))


#: The honest files with these indices have correlated random effects, and so a factor.
WITH_FACTOR = (2, 3, 6)
#: These are for a determinant, under which any independent mix of the targets is as good as they are.
FOR_DETERMINANT = (0, 1)


@pytest.mark.parametrize(
    ("index", "key"),
    [
        *itertools.product(range(7), ["targets", "regressors", "precision"]),
        *itertools.product(WITH_FACTOR, ["factor"]),
    ],
)
def test_stored_matrices_may_differ_by_rounding_and_no_more(index, key, tmp_path):
    rng = np.random.default_rng(index)

    def with_nudge(size):
        data = copy.deepcopy(honest(index))
        for model in data["matrices"]["models"]:
            for holder in [model] if key == "targets" else model["blocks"]:
                holder[key] = nudged(holder[key], size, rng)
        (tmp_path / "nudged.json").write_text(json.dumps(data))
        return tmp_path / "nudged.json"

    assert_true(cd.load(with_nudge(1e-15)))
    step = "precision" if key == "targets" and index in FOR_DETERMINANT else "model"
    with pytest.raises(cd.VerificationError, match=f"step '{step}' failed"):
        cd.load(with_nudge(1e-5))


def neighbours(rng):
    """Two problems whose numbers differ within the tolerances, but whose optima may differ a lot."""
    hair, items, errors = 10.0 ** rng.uniform(-15.5, -13), int(rng.integers(4, 9)), rng.uniform(0.5, 2, 4)
    line, most = cd.Model(cd.Line(), 4, cases.covariance(rng, 4), errors), int(rng.integers(2, 4))
    rows, lean = np.array([[1.0, 0], [0, 1], [1, 1], [1, -1]]), np.outer([1, 0, 0, 0], [0, 100 * hair])
    return cases.pick(
        rng,
        [
            [cd.Problem(line, items, "D", [cd.Bounds(upper=most * (1 - h))]) for h in (0, hair)],
            [cd.Problem(line, items, "A", [cd.Bounds(lower=[0, h, h, 0])]) for h in (0, hair)],
            [cd.Problem(line, items, "D", [cd.Bounds(lower=[0, 1 + h, 0, 0])]) for h in (0, hair)],
            [cd.Problem(line, None, "D", [cd.Budget(items * (1 - h))]) for h in (0, 30 * hair)],
            [
                cd.Problem(cd.Model(cd.Regressors(rows + h * lean), 4), items, cd.COptimal([1, 0]), limits)
                for h in (0, 1)
                for limits in [[cd.MaxVisits(most - 1)]]
            ],
        ],
    )


def test_a_neighbour_s_proof_is_refused_or_still_true(tmp_path):
    refused = passed = 0
    for seed in range(40):
        try:
            stated, other = neighbours(np.random.default_rng(seed))
            own, borrowed = (saving.as_data(each.solve_exact()) for each in (stated, other))
        except (cd.NotEstimableError, cd.InfeasibleError):
            continue
        for version in (1, 2):
            forged = borrowed | {"problem": own["problem"], "format_version": version}
            result = accepted(forged, tmp_path / "borrowed.json")
            if result is None:
                refused += 1
            else:
                assert_true(result)
                passed += 1
    # Of the 80 files, 54 are refused and 16 pass. The other neighbours have no optimum.
    assert refused >= 45
    assert passed >= 12


@pytest.mark.parametrize(("target", "step"), [([1, 20], "rounding"), ([1, 20 + 1e-8], "model")])
def test_a_tiny_count_does_not_widen_what_rounding_may_explain(target, step, tmp_path):
    model = cd.Model(cd.Line(), 41)
    cd.Problem(model, 100, cd.COptimal([1, 20])).certify(100 * (model.times == 20)).save(
        path := tmp_path / "r.json"
    )
    data = json.loads(path.read_text())
    data["counts"][0], data["report"]["value"], data["problem"]["criterion"]["target"] = 1e-25, 1e-6, target
    path.write_text(json.dumps(data))
    with pytest.raises(cd.VerificationError, match=f"step '{step}' failed"):
        cd.verify(path)


def test_a_tiny_count_in_a_reference_does_not_raise_maximins_value(tmp_path):
    model = cd.Maximin([cd.Model(cd.Line(), 5, error_variance=variance) for variance in (1, 2)])
    cd.Problem(model, 10, cd.COptimal([1, 0])).certify([5, 5, 0, 0, 0]).save(path := tmp_path / "r.json")
    data = json.loads(path.read_text())
    data["report"] |= {"value": 1.0, "efficiencies": [1.0, 1.0]}
    data["proof"]["references"][0]["counts"][4] = 3e-26
    path.write_text(json.dumps(data))
    with pytest.raises(cd.VerificationError, match="step 'report' failed"):
        cd.verify(path)
