import collections
import contextlib
import copy
import functools
import itertools
import json
import math
import operator
import os
import re
import subprocess
import sys
from pathlib import Path

import cases
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxdesign as cd
from cvxdesign.checker.proof import prove
from cvxdesign.saved import document, schema

SAMPLES = sorted((Path(__file__).parents[1] / "files" / "samples").glob("result-v*.json"))


def sample(name):
    return json.loads(next(path for path in SAMPLES if path.stem.endswith(name)).read_text())


@pytest.fixture
def verify(tmp_path):
    def run(data):
        (tmp_path / "edited.json").write_text(data if isinstance(data, str) else json.dumps(data))
        return cd.verify(tmp_path / "edited.json")

    return run


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_files_of_every_format_version_open_whole(path, tmp_path):
    data, result = json.loads(path.read_text()), cd.load(path)
    counts = result.counts.ravel().tolist()  # a bank's totals stand before them in the file
    assert (counts, result.value) == (data["counts"][-len(counts) :], data["report"]["value"])
    assert cd.verify(path) == data["claim"]["efficiency_bound"]
    assert "Certified" in str(result)
    result.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == data


@pytest.mark.parametrize("path", sorted(SAMPLES[0].parent.glob("[ap]*-v*.json")), ids=lambda path: path.stem)
def test_saved_plans_and_allocations_open_whole(path, tmp_path):
    data, found = json.loads(path.read_text()), cd.load(path)
    if isinstance(found, cd.Plan):
        claim = data["plan"]["claim"]
        assert (found.subjects, found.cost, found.design.counts.tolist()) == (
            claim["subjects"],
            claim["cost"],
            data["counts"],
        )
    else:
        claim = data["claim"]
        assert found.value == pytest.approx(data["report"]["value"])
    assert cd.verify(path) == pytest.approx(claim["efficiency_bound"], rel=1e-9)
    found.save(tmp_path / "again.json")
    assert cd.load(tmp_path / "again.json") == found


def test_a_saved_sample_size_opens_whole(tmp_path):
    path = SAMPLES[0].parent / "size-v3-doses.json"
    stated = json.loads(path.read_text())["sample_size"]
    found = cd.load(path)
    assert (found.subjects, found.power) == (stated["subjects"], pytest.approx(stated["power"], abs=1e-6))
    found.save(tmp_path / "again.json")
    assert cd.load(tmp_path / "again.json") == found


def test_a_study_file_with_items_states_the_problem_of_its_saved_result():
    folder = SAMPLES[0].parent
    assert cd.read_study(folder / "study-v1-items.toml") == cd.load(folder / "result-v2-bank.json").problem


@pytest.mark.parametrize("seeds", [range(14), pytest.param(range(14, 35), marks=pytest.mark.thorough)])
def test_every_kind_of_result_verifies_without_the_solvers(seeds, tmp_path):
    bounds = {}
    for seed in seeds:
        name, kind = cases.CRITERIA[seed % 7], cases.KINDS[seed % 5]
        convex = cases.problem(seed, name, kind, [cases.CONVEX[seed % 4]], 5, 24)
        whole = cases.problem(seed, name, kind, [cases.CONSTRAINTS[seed % 8]], 5, 24)
        best, plan = convex.solve(polish=seed % 3 > 0), whole.solve_exact()
        mixed = convex.certify(0.3 * best.counts + 0.7 * convex.round(best).counts)
        for number, result in enumerate((best, plan, whole.round(plan), mixed)):
            path = tmp_path / f"{seed}-{number}.json"
            result.save(path)
            loaded = cd.load(path)
            assert (loaded, loaded.problem, loaded.counts.dtype) == (
                result,
                result.problem,
                result.counts.dtype,
            )
            bounds[str(path)] = result.certificate.efficiency_bound
    code = (
        "import json, sys; sys.modules.update(cvxpy=None, clarabel=None, scs=None); import cvxdesign as cd; "
        "print(json.dumps({path: cd.verify(path) for path in json.load(sys.stdin)}))"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], input=json.dumps(bounds), capture_output=True, text=True
    )
    assert json.loads(run.stdout) == bounds


def test_own_functions_are_saved_by_their_derivatives(tmp_path):
    curve = cd.Curve(lambda t, top, rate: top * -math.expm1(-rate * t), top=2, rate=0.4)
    model = cd.Model(curve, 6, cd.RandomCoefficients([[0.1]], on="top"))
    for criterion in (cd.COptimal(lambda top, rate: top * rate), cd.IOptimal([2.5, 9])):
        result = cd.Problem(cd.Bayesian.from_prior(model, {"rate": [0.3, 0.6]}), 20, criterion).solve_exact()
        result.save(tmp_path / "own.json")
        loaded = cd.load(tmp_path / "own.json")
        assert loaded == result
        assert loaded.standard_errors(10) == pytest.approx(result.standard_errors(10))
        assert loaded.problem.solve_exact().counts.tolist() == result.counts.tolist()


def test_solving_twice_gives_the_same_file(tmp_path):
    for solve in (cd.Problem.solve, cd.Problem.solve_exact):
        for name in "ab":
            solve(cases.example()).save(tmp_path / name)
        assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def value_at(data, path):
    return functools.reduce(operator.getitem, path, data)


def edited(data, path, change):
    *parents, last = path
    place = value_at(data, parents)
    place[last] = change(place[last])
    return data


BLOCK = "matrices", "models", 0, "blocks", 0
TAMPERING = {
    "one more item": ("exact", ["counts", 2], lambda n: n + 1, "feasibility"),
    "a moved item": ("exact", ["counts"], lambda n: [n[0] + 1, n[1] - 1, *n[2:]], "precision"),
    "fractional counts": ("exact", ["counts"], lambda n: [n[0] + 0.5, n[1] - 0.5, *n[2:]], "feasibility"),
    "counts moved a little": (
        "approximate",
        ["counts"],
        lambda n: [n[0] + 0.01, n[1] - 0.01, *n[2:]],
        "precision",
    ),
    "a raised bound": ("rounded", ["claim", "efficiency_bound"], lambda bound: bound + 1e-8, "bound"),
    "a bound of one": ("approximate", ["claim", "efficiency_bound"], lambda _: 1.0, "bound"),
    "a better status": ("rounded", ["claim", "status"], lambda _: "optimal", "format"),
    "a loose tolerance": (
        "rounded",
        ["claim"],
        lambda c: c | {"status": "optimal", "tolerance": 0.1},
        "report",
    ),
    "a better value": ("exact", ["report", "value"], lambda value: value + 1e-6, "report"),
    "a lower loss": ("exact", ["proof", "design", 0, "loss"], lambda loss: loss * (1 - 1e-10), "precision"),
    "another stated rate": ("exact", ["problem", "model", "curve", "rate"], lambda _: 1.00001, "model"),
    "another stated rho": ("exact", ["problem", "model", "covariance", "rho"], lambda _: 0.600001, "model"),
    "another stated criterion": ("exact", ["problem", "criterion"], lambda _: "A", "model"),
    "another stated total": ("exact", ["problem", "items"], lambda _: 101, "model"),
    "a changed regressor": ("exact", [*BLOCK, "regressors", 1, 1], lambda x: x + 1e-7, "model"),
    "a smaller region": ("exact", ["matrices", "region", "upper", 0], lambda _: 31, "model"),
    "a missing leaf": ("exact", ["proof", "tree"], lambda tree: tree[:-1], "cover"),
    "a spare leaf": ("exact", ["proof", "tree"], lambda tree: [*tree, tree[-1]], "cover"),
    "a leaf called empty": ("exact", ["proof", "tree", -1], lambda _: {"empty": True}, "cover"),
    "one leaf for all": ("exact", ["proof", "tree"], lambda tree: tree[-1:], "bound"),
    "a false symmetry": ("exact", ["proof", "classes"], lambda _: [[0, 1]], "symmetry"),
    "a negative multiplier": ("approximate", ["proof", "bound", "multipliers", 1], lambda _: -1e-9, "bound"),
    "a worse reference": (
        "maximin",
        ["proof", "references", 0, "design", "loss"],
        lambda x: 1.01 * x,
        "bound",
    ),
}


@pytest.mark.parametrize("name", TAMPERING)
def test_tampering_is_refused_at_its_step(name, verify):
    source, path, change, step = TAMPERING[name]
    with pytest.raises(cd.VerificationError, match=f"edited.json: step '{step}' failed"):
        verify(edited(sample(source), path, change))


def test_a_worse_design_cannot_borrow_the_optimum_s_tree(tmp_path, verify):
    cases.example().certify([32, 29, 6, 6, 7, 6, 14]).save(tmp_path / "worse.json")
    worse, best = json.loads((tmp_path / "worse.json").read_text()), sample("exact")
    best["counts"], best["proof"]["design"] = [32, 29, 6, 6, 7, 6, 14], worse["proof"]["design"]
    with pytest.raises(cd.VerificationError, match="step 'bound'"):
        verify(best)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut off"),
        (lambda text: "", "reading"),
        (lambda text: "[1]", "not a saved result"),
        (lambda text: "[" * 10**6, "nested more than 32"),
        (lambda text: text.replace("0.6", "0." + "6" * 10**5), "limit is 40 digits"),
        (lambda text: text.replace("0.6,", "NaN,").replace('"rho": 0.6', '"rho": 1e999'), "not finite"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 4'), "newer .* Upgrade"),
        (lambda text: text.replace('"counts"', '"counts": [1], "counts"'), "twice"),
    ],
)
def test_unreadable_files_are_refused(text, message, verify):
    with pytest.raises(cd.VerificationError, match=message):
        verify(text(json.dumps(sample("exact"))))


def test_limits_on_size_and_tree(monkeypatch, tmp_path, verify):
    monkeypatch.setattr(schema, "MAX_NODES", 3)
    with pytest.raises(cd.VerificationError, match=r"proof\.tree .* 1 to 3 \(the limit\)"):
        verify(sample("exact"))
    monkeypatch.setattr(document, "MAX_BYTES", 1000)
    with pytest.raises(cd.VerificationError, match="limit"):
        verify(sample("approximate"))
    with pytest.raises(cd.InputError, match="past the limit"):
        cases.example().solve_exact().save(tmp_path / "large.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_that_passed_through_an_editor(encoding, tmp_path):
    (tmp_path / "copy.json").write_text(SAMPLES[0].read_text(), encoding=encoding, newline="\r\n")
    assert cd.load(tmp_path / "copy.json") == cd.load(SAMPLES[0])


def test_a_failed_save_leaves_the_earlier_file_whole(monkeypatch, tmp_path):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "plan.json").write_text("earlier")
    result = cases.example().solve("newton")
    with pytest.raises(cd.InputError, match="cannot be written"):
        result.save(tmp_path / "missing" / "plan.json")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(cd.InputError, match="No space left"):
        result.save(tmp_path / "plan.json")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("plan.json", "earlier")]


def places(data, path=()):
    """The path to every part of a document."""
    for key, value in data.items() if isinstance(data, dict) else enumerate(data):
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from places(value, (*path, key))


def refusing_step(error):
    return re.search(r"step '(\w+)' failed", str(error)).group(1)


@pytest.fixture(scope="module")
def small_results(tmp_path_factory):
    """Files whose designs can be enumerated: by turns an optimum with its tree, and a rounded design."""
    path = tmp_path_factory.mktemp("small") / "small.json"
    files = []
    for index in range(14):
        name, kind = cases.CRITERIA[index % 7], cases.KINDS[index % 4]
        problem = cases.problem(index, name, kind, [("budget", "max visits", "bounds")[index % 3]], 4, 8)
        optimum = problem.solve_exact()
        result = problem.round(optimum) if index % 2 else optimum
        result.save(path)
        assert cd.load(path) == result
        files.append(json.loads(path.read_text()))
    return files


def changed_number(number, rng):
    if isinstance(number, int):
        return number + cases.pick(rng, [-1, 1])
    return number * (1 + cases.pick(rng, [-1, 1]) * cases.pick(rng, [1e-15, 1e-10, 1e-5, 1e-2, 0.1, 1]))


def well_formed_mutant(original, section, rng):
    """A copy with one number of a section changed, or one list reversed, that still passes the schema."""
    paths = [path for path in places(original) if path[0] == section]
    while True:
        path = cases.pick(rng, paths)
        value = value_at(original, path)
        if not isinstance(value, int | float | list):
            continue
        other = value[::-1] if isinstance(value, list) else changed_number(value, rng)
        if other == value:
            continue
        mutant = edited(copy.deepcopy(original), path, lambda _, other=other: other)
        with contextlib.suppress(cd.VerificationError):
            schema.check(mutant)
            return mutant


def test_a_well_formed_mutant_is_refused_or_still_true(small_results, tmp_path):
    rng = np.random.default_rng(0)
    outcomes = collections.Counter()
    sections = ["claim", "counts", "problem", "proof", "proof", "matrices"]
    for original, section in itertools.product(small_results, sections * 3):
        (tmp_path / "mutant.json").write_text(json.dumps(well_formed_mutant(original, section, rng)))
        try:
            result = cd.load(tmp_path / "mutant.json")
        except cd.VerificationError as error:
            outcomes[refusing_step(error)] += 1
            continue
        outcomes["accepted"] += 1
        loss, counts = oracle.loss_function(result.problem), result.counts[None]
        assert oracle.allowed(result.problem, counts, True)[0]
        truth = loss(oracle.whole_designs(result.problem)).min() / loss(counts)[0]
        assert result.certificate.efficiency_bound <= truth * (1 + 1e-9)
    # Neither a reader that refuses everything nor one that stops at an early step may pass.
    # Of the 252 mutants, 65 are accepted, and 71, 35, 27, 37 and 15 fail at these steps.
    assert outcomes["accepted"] >= 45
    for step in ("model", "feasibility", "precision", "bound", "report"):
        assert outcomes[step] >= 10, step


def test_a_part_of_the_wrong_kind_is_refused_by_the_schema(small_results, verify):
    """None of these values is right anywhere in a file's body."""
    rng = np.random.default_rng(0)
    for original, section in itertools.product(small_results, document.BODY_KEYS * 3):
        path = cases.pick(rng, [path for path in places(original) if path[0] == section])
        junk = cases.pick(rng, [False, "\n", [[[]]], {"D": None}])
        with pytest.raises(cd.VerificationError, match="step 'format' failed"):
            verify(edited(copy.deepcopy(original), path, lambda _, junk=junk: junk))


def test_an_extreme_number_is_refused_or_proves_no_more(small_results, verify):
    """Overflow must not turn into a crash. A number that the proof does not need may be anything."""
    rng = np.random.default_rng(0)
    outcomes = collections.Counter()
    for original, section in itertools.product(small_results, ["counts", "problem", "proof", "matrices"] * 2):
        paths = [path for path in places(original) if path[0] == section]
        path = cases.pick(rng, [path for path in paths if isinstance(value_at(original, path), int | float)])
        extreme = cases.pick(rng, [1e300, -1e300, 10**30, 1e-300])
        try:
            bound = verify(edited(copy.deepcopy(original), path, lambda _, extreme=extreme: extreme))
        except cd.VerificationError as error:
            outcomes[refusing_step(error)] += 1
        else:
            assert bound == original["claim"]["efficiency_bound"]
    # Of the 112 files, 48, 18, 9 and 16 fail at these steps, and so get past the schema.
    for step in ("model", "feasibility", "precision", "bound"):
        assert outcomes[step] >= 5, step


def test_an_error_variance_whose_inverse_overflows_is_refused(verify):
    data = edited(
        sample("exact"), ["problem", "model", "error_variance"], lambda _: [1, 1, 5e-324, 1, 1, 1, 1]
    )
    with pytest.raises(cd.VerificationError, match=r"step 'model' failed: .* range of floats"):
        verify(data)


def test_an_allocation_whose_information_on_the_variances_overflows_is_refused(verify):
    data = json.loads((SAMPLES[0].parent / "allocation-v2-whole.json").read_text())
    text = re.sub(r'"error_variance": [\d.]+', '"error_variance": 1e-308', json.dumps(data))
    with pytest.raises(cd.VerificationError, match="step 'model' failed"):
        verify(text)


@given(st.integers(0, 10**9), st.sampled_from([0.0, 1e-3, 0.1, 3.0]))
def test_no_witnesses_prove_a_false_claim(small_results, seed, noise):
    """The best design reaches the old loss, so no tree can show that a higher one is optimal."""
    rng = np.random.default_rng(seed)
    data = copy.deepcopy(cases.pick(rng, small_results[::2]))
    data["proof"]["design"][0]["loss"] *= 1.001
    for node in data["proof"]["tree"]:
        if "peaks" in node:
            node["peaks"] = np.maximum(np.array(node["peaks"]) + rng.integers(-1, 2, 4), 0).tolist()
            node["multipliers"] = (node["multipliers"] * np.exp(noise * rng.normal(size=1))).tolist()
    with pytest.raises(cd.VerificationError, match="step 'bound'"):
        prove(data, data["claim"]["efficiency_bound"])


def test_a_saved_plan_keeps_its_model_s_labels():
    for arm in cd.load(SAMPLES[0].parent / "plan-v2-labels.json").design.problem.model.models.values():
        assert (arm.unit, arm.source_items) == ("months", 1)
        assert arm.source == "a pilot of 60 subjects, fitted by REML"
