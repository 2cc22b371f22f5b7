"""The reference page lists the public names, and each function has its result and a working example."""

import doctest
import inspect
import operator
import re
import shutil
from pathlib import Path

import pytest

import cvxdesign
import cvxdesign.plot

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
PUBLIC = [*cvxdesign.__all__, *(f"plot.{name}" for name in cvxdesign.plot.__all__)]


def functions():
    for entry in (operator.attrgetter(name)(cvxdesign) for name in PUBLIC):
        members = inspect.getmembers(entry, inspect.isroutine) if inspect.isclass(entry) else [("f", entry)]
        for key, member in members:
            if key[0] != "_" and (getattr(member, "__module__", None) or "").startswith("cvxdesign"):
                yield member.__qualname__, member


FUNCTIONS = dict(functions())


@pytest.fixture(scope="module")
def given():
    """The names that the page says the examples use."""
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    return names


def test_each_public_name_is_listed_once_and_has_a_docstring():
    listed = " ".join(re.findall(r"^- `.*(?:\n  .*)*", PAGE, re.MULTILINE))
    assert sorted(re.findall(r"`([\w.]+)`", listed)) == sorted(PUBLIC)
    assert all(operator.attrgetter(name)(cvxdesign).__doc__ for name in PUBLIC)


@pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning", "error::cvxdesign.DesignWarning")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_says_what_it_returns_and_its_example_runs(name, given, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    shutil.copy(ROOT / "examples" / "study.toml", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(FUNCTIONS[name])
    assert "\nReturns:\n" in text
    example = doctest.DocTestParser().get_doctest(text, given, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed
