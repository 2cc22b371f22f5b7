"""A report's figures do not depend on the user's settings, and lose no name."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

import cvxdesign as cd
from cvxdesign.support import lettering
from cvxdesign.support.display import picture, plain

matplotlib = pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("error")

ARM = cd.Model(cd.Line(0, 1), 2, error_variance=1)
STYLE = {"text.usetex": True, "font.size": 22, "axes.facecolor": "black", "savefig.bbox": "tight"}


def page(design, path, target="slope", **options):
    design.report(path, target, 0.3, **options)
    return path.read_text("utf-8")


@pytest.mark.parametrize("threads", [1, pytest.param(4, marks=pytest.mark.thorough)])
def test_the_users_settings_change_nothing_and_stay(tmp_path, threads):
    design = cd.Problem(ARM).certify([1, 1])
    usual = page(design, tmp_path / "usual.html")
    with matplotlib.rc_context(STYLE), ThreadPoolExecutor(threads) as pool:
        before = matplotlib.rcParams.copy()
        pages = pool.map(lambda index: page(design, tmp_path / f"{index}.html"), range(threads))
        assert set(pages) == {usual}
        assert dict.__eq__(matplotlib.rcParams, before)  # comparing by item would choose a backend


def test_names_that_no_font_has_get_a_key(tmp_path, monkeypatch):
    monkeypatch.setattr(lettering, "_installed_fonts", dict)
    design = cd.Problem(cd.Groups({"治療群": ARM, "対照群": ARM})).certify([1, 1])
    text = page(design, tmp_path / "r.html", "治療群.slope", unit="か月")
    caption = re.findall("<figcaption>(.*?)</figcaption>", text)[0]
    assert "[1] stands for 治療群, [2] stands for 対照群, [3] stands for か月." in caption


def test_another_font_supplies_the_letters_that_it_has():
    """Matplotlib brings the STIX fonts, which have this one Japanese letter."""
    labels = []
    letters = lettering.Lettering()
    picture([lambda ax: labels.append(ax.set_xlabel(plain("の")))], "png", (1, 1), letters)
    assert labels[0].get_text() == "の" and len(labels[0].get_fontfamily()) > 1 and not letters.key
