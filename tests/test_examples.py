import re
import runpy
from pathlib import Path
from unittest import mock

import pytest
from matplotlib import image, pyplot

from socpkern.ipm._structured import StructuredSystem

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))
SMALL = {
    "surrogate": {"bandwidth": 3.0},
    "monotone_ridge": {"repeats": 2},
    "aircraft": {"flights": 20},
    "production": {"rows": 80},
}
SMALL |= {"credit_score": {"rows": 3000}, "motor_pricing": {"rows": 5000}}
SMALL |= {"survival": {"rows": 500}}


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_the_example_draws_its_figure(script, tmp_path):
    runpy.run_path(str(script))["main"](tmp_path / "figure.png", **SMALL.get(script.stem, {}))
    pyplot.close("all")
    assert image.imread(tmp_path / "figure.png").std() > 0.05


def test_the_demo_runs_the_papers_method_beside_the_default(tmp_path, capsys):
    (script,) = (path for path in EXAMPLES if path.stem == "demo")
    original = StructuredSystem.__init__
    with mock.patch.object(
        StructuredSystem, "__init__", side_effect=original, autospec=True
    ) as spy:
        runpy.run_path(str(script))["main"](tmp_path / "figure.png")
    assert spy.called
    assert [len(ax.lines) >= 5 for ax in pyplot.gcf().axes] == [True, True]
    pyplot.close("all")
    reports = capsys.readouterr().out
    assert re.findall(r"^kernel +(\w+)", reports, re.MULTILINE) == ["Spline", "Gaussian"]
    assert re.findall(r"^verified +(\w+)", reports, re.MULTILINE) == ["True", "True"]
