"""The process is the caller's: its warnings, threads, signals, output and files."""

import contextlib
import gc
import io
import json
import multiprocessing
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import common
import numpy as np
import pytest
import steady
from threadpoolctl import threadpool_info, threadpool_limits

import cvxdesign as cd
from cvxdesign.cli import main
from cvxdesign.support import clock, highs
from cvxdesign.support.hush import hushed

EXAMPLES = Path(__file__).parents[2] / "examples"
posix = pytest.mark.skipif(os.name == "nt", reason="needs fork, signals or permission bits")

#: HiGHS prints a debugging line while it rounds this study's optimum.
STRAY = """
items = 72792641
constraints = [
    { type = "Budget", total = 170978535, item_cost = [3.4, 2.1, 1.6, 0.8, 3.8, 3.0, 3.2], visit_cost = 40 },
    { type = "MaxVisits", k = 6 },
]

[model]
curve = { type = "Exponential", initial = 0, plateau = 1, rate = 1 }
times = 7
covariance = { type = "AR1", variance = 0.5, rho = 0.6 }
"""


def growth(rate=1.0, *constraints):
    return cd.Problem(cd.Model(cd.Exponential(0, 1, rate), 5, cd.AR1(0.5, 0.6)), 30, "D", constraints)


def python(*arguments, **environment):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode("cp1252")


def settings():
    threads = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
    return gc.isenabled(), threads, np.geterr()


def test_solving_in_threads_leaves_the_filters_and_settings_alone(monkeypatch):
    def work(rate):
        problem = growth(rate, cd.Budget(45, [1, 2, 1, 2, 1]), cd.LinearConstraint([1, -1, 0, 0, 0], 1, 1))
        problem.solve()
        problem.solve("socp", "SCS")
        problem.solve_exact()
        cd.solve_many([problem])

    work(1)  # imports add filters of their own
    with threadpool_limits(2), monkeypatch.context() as patch:
        before = list(warnings.filters), settings()
        # It swaps the filters of all threads. Whether that does harm depends on their order.
        patch.setattr(warnings, "catch_warnings", None)
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, np.linspace(0.5, 2, 4)))
        assert (warnings.filters, settings()) == before


def test_a_hushed_thread_does_not_silence_another():
    with warnings.catch_warnings(record=True, action="always") as seen, hushed():
        warnings.warn("ours", stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=["theirs"])
        other.start()
        other.join()
    assert [str(each.message) for each in seen] == ["theirs"]


@posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_worker_forked_during_a_sweep_has_the_callers_settings():
    with threadpool_limits(2), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        before = settings()
        assert cd.solve_many([growth()], pool)[0].status == "optimal"
        assert pool.submit(settings).result() == settings() == before


def test_a_function_that_workers_cannot_import_is_refused_and_the_pool_lives_on(monkeypatch):
    def line(t, slope):
        return slope * t

    line.__module__ = "__main__"  # as in a notebook
    line.__qualname__ = "line"
    monkeypatch.setattr(sys.modules["__main__"], "line", line, raising=False)
    design = cd.Problem(cd.Model(cd.Curve(line, slope=1), 3), 3).certify([1, 1, 1])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with pytest.raises(cd.InputError, match=r"cannot be sent .*'line'.* not in a notebook"):
            cd.check_precision(design, 20, runs=2, executor=pool)
        assert cd.solve_many([growth()], pool)[0].status == "optimal"
        pool.submit(os._exit, 1).exception()
        with pytest.raises(cd.SolverError, match=r"executor=.* is broken"):
            cd.solve_many([growth()], pool)
    with ThreadPoolExecutor(1) as pool:
        pass
    with pytest.raises(cd.InputError, match="takes no jobs"):
        cd.solve_many([growth()], pool)


@pytest.fixture
def children(monkeypatch):
    """The processes that get started. HiGHS keeps its own time limit in whole-number programs."""
    started = []
    start = subprocess.Popen
    untimed = highs.run_here

    def here(arguments, seconds, **options):
        assert seconds <= highs.BRIEF
        if arguments["integrality"].any():
            return steady.timed_highs(arguments, 0, **options)
        return untimed(arguments, seconds, **options)

    def popen(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(highs, "run_here", here)
    monkeypatch.setattr(subprocess, "Popen", popen)
    return started


def needle():
    """Equations that a whole-number design meets, though HiGHS has no hope of finding one."""
    random = np.random.default_rng(0)
    rows = random.integers(1, 100, (8, 60))
    allowed = random.integers(0, 4, 60)
    equations = cd.LinearConstraint(rows, rows @ allowed, rows @ allowed)
    return cd.Problem(cd.Model(cd.Line(), 60), int(allowed.sum()), "D", equations)


def plan(problem, time_limit):
    return cd.plan_for_budget(
        problem.model, 1e4, subject_cost=10, constraints=problem.constraints, time_limit=time_limit
    )


@pytest.mark.parametrize("search", [cd.Problem.solve_exact, plan])
def test_highs_is_ended_at_the_deadline_and_that_is_not_infeasibility(search, children, monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: 1e4 * len(children))
    with pytest.raises(cd.SolverError, match=r"time ran out .* there may be one"):
        search(needle(), 1e4)
    assert len(children) == 1 and children[0].returncode


def test_ctrl_c_ends_highs(children, monkeypatch):
    def now():
        if children:
            raise KeyboardInterrupt
        return 0.0

    monkeypatch.setattr(clock, "now", now)
    with pytest.raises(KeyboardInterrupt):
        needle().solve_exact(None)
    assert children[0].returncode


def test_a_long_run_of_highs_hands_back_its_design(children, steady_clock):
    steady_clock.tick = 0
    problem = growth(1, cd.LinearConstraint([3, -7, 0, 5, 0], 1, 1))
    assert problem.round(problem.solve("newton")).counts @ [3, -7, 0, 5, 0] == 1
    assert [child.returncode for child in children] == [0]


@posix
def test_ctrl_c_under_scs_is_a_keyboard_interrupt():
    code = """if True:
        import ctypes, os, signal, threading, time, scs, cvxdesign as cd
        from cvxdesign.solvers.conic import SOLVERS

        signal.signal(signal.SIGINT, signal.default_int_handler)
        handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
        pythons, solve = handler(signal.SIGINT), scs.SCS.solve

        def press():
            while handler(signal.SIGINT) == pythons:  # until SCS has put its own in place
                time.sleep(0.001)
            os.kill(os.getpid(), signal.SIGINT)

        scs.SCS.solve = lambda *given, **more: threading.Thread(target=press).start() or solve(*given, **more)
        SOLVERS["SCS"].update(eps_abs=0.0, eps_rel=0.0, max_iters=10**9)
        try:
            cd.Problem(cd.Model(cd.Exponential(0, 1, 1), 9, cd.AR1(0.5, 0.6)), 100).solve("lmi", "SCS")
        except KeyboardInterrupt:
            print("KeyboardInterrupt", handler(signal.SIGINT) == pythons)
    """
    assert python("-c", code).endswith("KeyboardInterrupt True\n")


@pytest.mark.parametrize("way", ["", "stray._stdout_variable = lambda: None"], ids=["usual", "descriptor"])
def test_highs_prints_nothing_into_json_and_other_output_is_kept(tmp_path, way):
    (tmp_path / "study.toml").write_text(STRAY)
    code = f"""if True:
        import sys, steady
        from cvxdesign import cli
        from cvxdesign.support import stray
        steady.install()
        {way}
        with stray.withheld():
            stray._libc().puts(b"[")
            stray._libc().puts(b"HighsMipSolverData::transformNewIntegerFeasibleSolution tmpSolver.run();")
        stray._libc().fflush(None)
        cli.main(["solve", sys.argv[1], "--exact", "--time-limit", "0", "--format", "json"])
        print("]")
    """
    printed = python("-c", code, tmp_path / "study.toml", PYTHONPATH=os.pathsep.join(sys.path))
    assert sum(json.loads(printed)[0]["counts"]) == 72792641


def test_save_keeps_a_read_only_file(tmp_path):
    path = tmp_path / "plan.json"
    path.write_text("kept")
    path.chmod(0o444)
    with pytest.raises(cd.InputError, match=r"plan\.json.* is read-only"):
        growth().solve("newton").save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["kept"]


@contextlib.contextmanager
def as_ordinary_user():
    """An administrator may write to a closed folder."""
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)


@posix
@pytest.mark.parametrize(("option", "name"), [("--save", "plan.json"), ("--plot", "plan.png")])
@pytest.mark.parametrize(
    ("file", "folder", "reason"), [(0o444, 0o777, "it is read-only"), (0o666, 0o555, "Permission denied")]
)
def test_an_output_that_cannot_be_written_is_refused_before_solving(
    option, name, file, folder, reason, monkeypatch, capsys
):
    with tempfile.TemporaryDirectory() as place:  # an ordinary user may not enter `tmp_path`
        path = Path(place, name)
        study = shutil.copy(EXAMPLES / "study.toml", place)
        path.write_text("kept")
        path.chmod(file)
        path.parent.chmod(folder)
        monkeypatch.setattr(cd.Problem, "solve_exact", None)
        with as_ordinary_user():
            assert main(["solve", study, "--exact", option, str(path)]) == 2
        assert f"{option} {path} cannot be written: {reason}" in capsys.readouterr().err
        assert path.read_text() == "kept"


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_the_examples_print_to_a_console_without_their_signs(encoding, tmp_path, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.syspath_prepend(EXAMPLES)
    paper = runpy.run_path(str(EXAMPLES / "paper.py"))
    monkeypatch.setattr(paper["figures"], "draw_all", lambda *_: [("figure", "ρ₁ ≤ 1, Σ, 5 €, ∞")])
    monkeypatch.setattr(paper["table"], "solve", lambda _: sys.exit())
    with pytest.raises(SystemExit):
        paper["main"](["--output", str(tmp_path)])
    assert console.buffer.getvalue().startswith(b"figure: rho1 <= 1, Sigma, 5 ")

    console.reconfigure(errors="strict")
    monkeypatch.setattr(sys, "argv", ["conic.py", "--quick"])
    common.start("")
    common.table(["Gap ≤ 1e-9"], [[common.seconds(1e-6)]])
    assert b"| Gap <= 1e-9 |" in console.buffer.getvalue()
