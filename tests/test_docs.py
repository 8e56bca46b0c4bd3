"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import socpkern

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
ANY_BLOCK = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)
REFERENCE = (ROOT / "docs" / "api.md").read_text("utf-8")
PUBLIC = {name: getattr(socpkern, name) for name in socpkern.__all__}


def prose(page):
    return ANY_BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    """Return the anchors that GitHub gives the page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def not_in_the_reference(names):
    """Return the public ones of these names that the reference never sets as code."""
    words = set(
        re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", ANY_BLOCK.sub("", REFERENCE))))
    )
    return sorted({name for name in names if not name.startswith("_")} - words)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)
    pyplot.close("all")
    made = [value for value in names.values() if type(value).__module__.startswith("socpkern")]
    assert made, "the page's code should leave a model, a solution or a result"
    assert all(model.verify().holds is True for model in made if hasattr(model, "report_"))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", BLOCK.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", prose(page))
    assert [
        f"{target}#{anchor}"
        for target, anchor in links
        if anchor not in anchors(page.parent / target if target else page)
    ] == []


def test_the_readme_lists_every_page():
    readme = prose(PAGES[0])
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name}) |" not in readme] == []


def test_the_reference_names_all_that_is_public():
    assert not_in_the_reference([*PUBLIC, *socpkern.datasets.__all__, *socpkern.ipm.__all__]) == []


@pytest.mark.parametrize("name", [name for name in PUBLIC if hasattr(PUBLIC[name], "fit")])
def test_the_reference_names_an_estimators_methods_and_arguments(name):
    estimator = PUBLIC[name]
    names = [*dir(estimator), *estimator().get_params()]
    for member, method in inspect.getmembers(estimator, inspect.isfunction):
        if not member.startswith("_"):
            arguments = list(inspect.signature(method).parameters.values())[1:]
            variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
            names += [argument.name for argument in arguments if argument.kind not in variadic]
    assert not_in_the_reference(names) == []


@pytest.mark.parametrize("module", [socpkern, socpkern.datasets, socpkern.ipm])
def test_every_public_object_has_an_example(module):
    objects = {name: getattr(module, name) for name in module.__all__}
    assert [
        name for name, value in objects.items() if callable(value) and ">>>" not in value.__doc__
    ] == []
