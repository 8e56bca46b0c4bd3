"""The code in the README and in docs/ runs, page by page."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import socpkern

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)
    pyplot.close("all")
    made = [own for own in names.values() if type(own).__module__.startswith("socpkern")]
    assert made, "the page's code should leave a model, a solution or a result"
    assert all(own.verify().holds is True for own in made if hasattr(own, "report_"))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", BLOCK.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*socpkern.__all__, *socpkern.JointQuantileRegressor().get_params()]
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.parametrize("module", [socpkern, socpkern.datasets, socpkern.ipm])
def test_every_public_object_has_an_example(module):
    objects = {name: getattr(module, name) for name in module.__all__}
    assert [
        name for name, own in objects.items() if callable(own) and ">>>" not in own.__doc__
    ] == []
