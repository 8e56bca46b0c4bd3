"""Numbers and comments in C, and the comment that opens the file."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from socpkern.export._predictor import Predictor
from socpkern.model._units import UserUnits
from socpkern.reading._raw import DATE, DURATION, EMPTY, ORDERED, TEXT

SHOWN_LEVELS = 8
SHOWN_CHARACTERS = 400  # a longer line of a comment is cut

_OUTSIDE = {
    "clip": "An input outside the domain is moved to its nearest end.",
    "linear": "Outside the domain each input goes on along a line, up to any bound.",
    "kernel": "Outside the domain the formula goes on, and no shape is guaranteed.",
    "raise": "An input outside the domain gives NaN.",
}

_MISSING = {
    "raise": "A missing value in a column that had none gives NaN.",
    "average": "A missing value in a column that had none gets the column's average.",
}

_USE = """\
void NAME(const double *x, double *out)
    x holds one row, in the order of the columns below, with NaN for a missing value.
    A row that the model cannot take gives NaN. It writes:"""
_USE_OF_OFFSET = """\
void NAME_offset(const double *x, double offset, double *out)
    The same, with an offset on the link's scale."""
_USE_OF_CODE = """\
double NAME_code(int column, const char *label)
    What x holds for a level, which is given in UTF-8. A null pointer is a missing value.

The shapes hold on the domain, up to the rounding of IEEE doubles. Nothing is guaranteed under
-ffast-math, or where double is single precision."""


def c_number(value: float) -> str:
    """Return a literal that reads back as the same double."""
    if not math.isfinite(value):
        return "(double)NAN" if math.isnan(value) else "HUGE_VAL"
    return repr(float(value))


def c_array(declaration: str, entries: list[str], per_line: int = 1) -> str:
    """Return a constant array. Each entry ends with its comma."""
    lines = (" ".join(entries[i : i + per_line]) for i in range(0, len(entries), per_line))
    return f"static const {declaration}[] = {{\n    " + "\n    ".join(lines) + "\n};\n"


def comment_text(text: str) -> str:
    """Return one line of ASCII that cannot end a comment, start one, or hold a trigraph."""
    if len(text) > SHOWN_CHARACTERS:
        text = text[:SHOWN_CHARACTERS] + "..."
    text = re.sub(r"[^ -~]", lambda match: f"<U+{ord(match[0]):04X}>", text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)|(?<=\\)$", " ", text)


def opening_comment(predictor: Predictor, name: str, title: str) -> str:
    """Say how the functions are called, and list the columns, the domain and the shapes."""
    model, units = predictor.model, predictor.model.units
    lines = [
        f"{title} of {units.target or 'y'}, exported by socpkern.",
        "",
        *_USE.replace("NAME", name).splitlines(),
        *(f"    out[{q}]  {meaning}" for q, meaning in enumerate(predictor.meanings)),
        *_USE_OF_OFFSET.replace("NAME", name).splitlines() * predictor.has_offset,
        *_USE_OF_CODE.replace("NAME", name).splitlines(),
        "",
        f"Columns and domain. {_OUTSIDE[predictor.extrapolation]}",
        *(
            f"    x[{j}]  {units.name(j)!r}: {', '.join(_facts(units, j))}"
            for j in range(predictor.n_inputs)
        ),
        _MISSING[predictor.missing],
        "",
        f"Shapes, of {units.link.scale or 'the prediction'}:",
        *(f"    {shape}" for shape in map(repr, model.shapes)),
    ]
    if not model.shapes:
        lines[-1] += " none"
    if touching := model.solution.report.touching:
        lines += ["These touch, and hold to a tolerance:", *(f"    {name}" for name in touching)]
    return "/*\n" + "".join(f" * {comment_text(line)}".rstrip() + "\n" for line in lines) + " */\n"


def _facts(units: UserUnits, j: int) -> Iterator[str]:
    column, ends = units.columns[j], (units.domain.lower[j], units.domain.upper[j])
    if column.kind == EMPTY:
        yield "ignored"
    elif column.kind in (TEXT, ORDERED):
        levels = [level for level in column.levels if level is not None]
        shown = ", ".join([*map(repr, levels[:SHOWN_LEVELS]), "..."][: len(levels)])
        yield f"the code of one of {len(levels)} {'ordered ' * (column.kind == ORDERED)}levels"
        yield f"which are {shown}"
    else:
        yield f"from {ends[0]!r} to {ends[1]!r}" + " days" * (column.kind in (DATE, DURATION))
    if column.kind == DATE:
        first, last = (np.datetime64(round(end * 86_400), "s") for end in ends)
        yield f"since 1970 in UTC ({first} to {last})"
    if column.special_values:
        yield f"or one of the special values {list(column.special_values)}"
    if column.has_gaps:
        yield "or missing"
