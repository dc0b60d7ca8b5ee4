"""Run every demo, and check its numbers and that it drew its picture."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

DEMOS = Path(__file__).parents[1] / "demos"


@pytest.fixture
def demo(tmp_path, monkeypatch):
    def run(name, picture=True):
        monkeypatch.chdir(tmp_path)
        namespace = runpy.run_path(str(DEMOS / f"{name}.py"))
        assert (tmp_path / "output" / f"{name}.png").exists() == picture
        return namespace

    yield run
    plt.close("all")


def test_paper_example(demo):
    assert demo("paper_example")["errors"] == pytest.approx((4.198312066e-04, 1.656387955e-01))


def test_forms_by_hand(demo):
    assert demo("forms_by_hand", picture=False)["error"] < 5e-7


def test_why_it_matters(demo):
    found = demo("why_it_matters")
    plain, stable = np.array(found["plain"]), found["mus"] < 12 * found["cells"] ** 2
    assert plain[stable].max() < 0.2 and plain[~stable].min() > 1e6
    assert max(found["coercive"]) < 0.1


def test_adaptivity(demo):
    found = demo("adaptivity")
    assert found["best"].nodes.size < 1000
    assert found["best"].error < found["uniform"][-1].error / 10


def test_rough_load(demo):
    sol = demo("rough_load")["sol"]
    assert sol.converged and sol(0.5) == pytest.approx(0.05 * (1 - np.cos(5)), abs=1e-7)
