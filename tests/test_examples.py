import runpy
from pathlib import Path

import pytest
from matplotlib import image, pyplot

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))
SMALL = {"monotone_ridge": {"repeats": 2}, "aircraft": {"flights": 20}, "production": {"rows": 80}}


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_the_example_draws_its_figure(script, tmp_path):
    runpy.run_path(str(script))["main"](tmp_path / "figure.png", **SMALL.get(script.stem, {}))
    pyplot.close("all")
    assert image.imread(tmp_path / "figure.png").std() > 0.05
