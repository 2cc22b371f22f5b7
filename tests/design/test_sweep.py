"""Problems that are solved together get the answers, or the errors, that they would get alone."""

import gc
import io
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cases
import pytest
import table1
import tqdm

import cvxdesign as cd
from cvxdesign.design import sweep

MODEL = cases.example().model


def mixed():
    problems = [
        table1.problem(setting, items=50 + k % 3) for k, setting in enumerate(table1.sample(40, seed=5))
    ]
    for seed in range(35):
        name = cases.CRITERIA[seed % 7]
        kind = cases.KINDS[seed % 5]
        problems.insert(2 * seed, cases.problem(seed, name, kind, cases.mixture(seed, cases.CONVEX), 5, 30))
    users_curve = cd.Curve(lambda t, a, b: a * t**b if t else 0 * a, a=1, b=0.5)
    return [*problems, cd.Problem(cd.Model(users_curve, 5), 10, cd.COptimal(lambda a, b: a * b))]


def test_stacked_results_equal_single_ones_in_order(tmp_path):
    problems = mixed()
    for problem, result in zip(problems, cd.solve_many(iter(problems)), strict=True):
        assert (result.problem, result.status) == (problem, "optimal")
        assert result.value == pytest.approx(problem.solve("epigraph").value, rel=1e-6, abs=1e-8)
        result.save(tmp_path / "result.json")
        assert cd.load(tmp_path / "result.json") == result
    assert cd.solve_many([]) == []
    assert gc.isenabled()


def test_bad_problems_give_their_errors_and_the_others_go_on():
    good = cd.Problem(MODEL, 100)
    bad = [
        (cd.Problem(MODEL.replace(plateau=0), 100), cd.NotEstimableError),
        (cd.Problem(cd.Model(MODEL.curve, 2), 100), cd.NotEstimableError),
        (cd.Problem(MODEL, 100, constraints=cd.Bounds(upper=[99, 99, 0, 0, 0, 0, 0])), cd.NotEstimableError),
        (cd.Problem(MODEL, 100, constraints=cd.Bounds(upper=3)), cd.InfeasibleError),
        (cd.Problem(MODEL, 100, constraints=cd.MaxVisits(3)), cd.InputError),
        (cd.Problem(cd.Model(cd.Curve(lambda t, a: 1 / 0, a=1), 7), 100), cd.InputError),
        ("a study", cd.InputError),
    ]
    outcomes = cd.solve_many([each for problem, _ in bad for each in (good, problem)])
    assert [type(error) for error in outcomes[1::2]] == [kind for _, kind in bad]
    assert [round(result.value, 5) for result in outcomes[::2]] == [0.6068] * len(bad)


def test_a_badly_conditioned_maximin_problem_does_not_weaken_its_neighbour():
    def maximin(variance):
        model = cd.Model(cd.Exponential(0, 1, 1), 7, cd.RandomIntercept(variance))
        return cd.Problem(cd.Maximin.from_grid(model, {"rate": [0.5, 2]}), 100)

    good, extreme = cd.solve_many([maximin(1), maximin(1e12)])
    assert (good.status, extreme.status) == ("optimal", "feasible")


def test_chunks_are_bounded(monkeypatch):
    sizes = []
    original = sweep._solve

    def recorded(program, region):
        sizes.append(len(program.width))
        return original(program, region)

    monkeypatch.setattr(sweep, "_CHUNK_ENTRIES", 10 * 7**2)  # ten Hessians for the example's seven times
    monkeypatch.setattr(sweep, "_solve", recorded)
    assert len(cd.solve_many([cases.example()] * 25)) == 25
    assert sizes == [10, 10, 5]


def test_a_process_pool_and_threads_give_the_same_results():
    problems = mixed()
    expected = cd.solve_many(problems)
    for pool in (ProcessPoolExecutor(2, multiprocessing.get_context("spawn")), ThreadPoolExecutor(2)):
        with pool:
            assert cd.solve_many(problems, pool) == expected


def test_a_dask_cluster_gives_the_same_results():
    from dask.distributed import Client, LocalCluster

    problems = mixed()[-20:]
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        assert cd.solve_many(problems, client.get_executor()) == cd.solve_many(problems)


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    real = tqdm.tqdm
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(tqdm, "tqdm", lambda **options: real(**options | {"delay": 0, "mininterval": 0}))
    cd.solve_many([cases.example()])
    cases.example().solve_exact()
    shown = stream.getvalue()
    if terminal:
        assert all(word in shown for word in ("problems", "nodes", "gap"))
    else:
        assert shown == ""
