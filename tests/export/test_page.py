"""docs/embedding.md goes from a fit to a compiled program, and to a query."""

import re
import subprocess

import numpy as np
import pytest

from tests.export.targets import compiler
from tests.test_docs import ROOT


def test_the_pages_program_and_query_give_the_prediction(tmp_path, monkeypatch):
    compiler("cc")
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "embedding.md").read_text("utf-8")
    names, printed = {}, None
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "c":
            (tmp_path / "main.c").write_text(block)
        else:
            printed = subprocess.check_output(block, shell=True)
    model = names["model"]
    assert float(printed) == pytest.approx(model.predict({"area": 85, "town": "Brno"})[0], 1e-14)
    assert list(names["scored"]) == ["area", "town", "prediction"]
    assert np.array_equal(names["scored"].prediction, model.predict(names["houses"]))
