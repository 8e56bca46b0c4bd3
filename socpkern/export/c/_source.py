"""The predictor as one file of C99."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import numpy as np

from socpkern._types import Floats
from socpkern.export._graph import INDEX, REAL, TRUTH, WINDOW, Loop, Node, rewritten
from socpkern.export._predictor import Predictor
from socpkern.export._printing import Assignment, Printer
from socpkern.export._stages import in_stages
from socpkern.export._twins import with_exact_codes
from socpkern.export.c._levels import code_function
from socpkern.export.c._names import check_name
from socpkern.export.c._text import c_array, c_number, opening_comment

LINE_WIDTH = 100
# The assignments in a batch: enough to overlap several columns, with few registers spilled.
BATCH = 100

_TYPES = {REAL: "double ", INDEX: "long ", TRUTH: "int ", WINDOW: "double *const "}

_HEAD = """\
#include <math.h>
#include <stdlib.h>
#include <string.h>

#ifdef __cplusplus
extern "C" {{
#endif
{declarations}
#ifdef __cplusplus
}}
#endif
"""


def c_source(predictor: Predictor, name: str, title: str) -> str:
    """Return the file. All its names start with `name`, so that several can be compiled as one."""
    check_name(name)
    columns = predictor.model.units.columns
    outputs = rewritten(
        predictor.outputs, {"input": lambda x: with_exact_codes(x, columns[x.data])}
    )
    plain = f"void {name}(const double *x, double *out)"
    with_offset = f"void {name}_offset(const double *x, double offset, double *out)"
    signatures = [plain, *[with_offset] * predictor.has_offset]
    declarations = [*signatures, f"double {name}_code(int column, const char *label)"]
    printer = _CPrinter(name)
    function = printer.function(signatures[-1], outputs)
    parts = [opening_comment(predictor, name, title)]
    parts += [_HEAD.format(declarations=";\n".join(declarations) + ";"), *printer.tables]
    parts += [_search_function(name, steps) for steps in sorted(printer.searches)]
    parts.append(function)
    if predictor.has_offset:
        parts.append(f"{plain}\n{{\n    {name}_offset(x, 0.0, out);\n}}\n")
    parts.append(code_function(columns[: predictor.n_inputs], name))
    return "\n".join(parts)


def _search_function(name: str, steps: int) -> str:
    """Return a binary search with its loop written out, which compiles without a branch."""
    widths = [2**step for step in reversed(range(steps))]
    lines = [
        f"/* How many of {2**steps - 1} sorted knots do not exceed x. */",
        f"static inline long {name}_search{steps}(const double *knots, double x)",
        "{",
        "    long i = 0;",
        *(f"    i += {width} * (knots[i + {width - 1}] <= x);" for width in widths),
        "    return i;",
        "}\n",
    ]
    return "\n".join(lines)


def _wrapped(code: str, indent: int) -> str:
    first, later = " " * indent, " " * (indent + 4)
    whole_words: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(
        code, LINE_WIDTH, initial_indent=first, subsequent_indent=later, **whole_words
    )


class _CPrinter(Printer):
    """Prints the function, and collects the tables that it reads."""

    templates: ClassVar[dict[str, str]] = Printer.templates | {
        "and": "{0} && {1}",
        "or": "{0} || {1}",
        "not": "(!({0}))",
        "select": "({0} ? {1} : {2})",
        "min": "({1} < {0} ? {1} : {0})",
        "max": "({1} > {0} ? {1} : {0})",
        "abs": "fabs({0})",
        "fmod": "fmod({0}, {1})",
        "index": "(long)({0})",
        "is missing": "({0} != {0})",
        "offset": "offset",
    }

    def __init__(self, name: str) -> None:
        self.name = name
        self.searches: set[int] = set()  # the number of steps of each binary search in use
        self.tables: list[str] = []
        self.loops: dict[Loop, str] = {}

    def function(self, signature: str, outputs: list[Node]) -> str:
        """Return the function that computes the outputs."""
        assignments, results = self.assignments(outputs, "v")
        lines = [signature, "{"]
        for stage in in_stages(assignments, results, BATCH):
            lines += self._declarations(stage.assignments, 4)
        lines += [_wrapped(f"out[{q}] = {text.code};", 4) for q, text in enumerate(results)]
        if not any("x[" in line for line in lines):
            lines.append("    (void)x;")
        return "\n".join([*self.loops.values(), *lines, "}\n"])

    def template(self, node: Node) -> str:
        match node.operation:
            case "constant":
                return c_number(node.data) if node.kind == REAL else str(node.data)
            case "input":
                return f"x[{node.data}]"
            case "argument":
                return f"x{node.data}"
            case "centre":
                return f"centre[{node.data}]"
            case "entry":
                return f"{{0}}[{node.data}]"
            case "window":
                return f"{self._table(node.data.table)} + ({{0}})"
            case "search":
                self.searches.add(steps := len(node.data).bit_length())
                knots = np.append(node.data, [np.inf] * (2**steps - 1 - len(node.data)))
                return f"{self.name}_search{steps}({self._table(knots)}, {{0}})"
            case "sum":
                return self._sum(node)
        return self.templates[node.operation]

    def _table(self, values: Floats) -> str:
        name = f"{self.name}_table{len(self.tables)}"
        entries = [c_number(value) + "," for value in values.ravel().tolist()]
        self.tables.append(c_array(f"double {name}", entries, 4))
        return name

    def _declarations(self, assignments: Iterable[Assignment], indent: int) -> Iterator[str]:
        for name, node, text in assignments:
            yield _wrapped(f"const {_TYPES[node.kind]}{name} = {text.code};", indent)

    def _sum(self, node: Node) -> str:
        """Return a call of the loop's function, which is written at the first such call."""
        loop, q = node.data
        count, n_inputs = loop.centres.shape
        known = list(self.loops)
        name = f"{self.name}_sum{known.index(loop) if loop in known else len(known)}"
        if loop not in known:
            rows = np.hstack([loop.centres, loop.coefficients])
            assignments, (body,) = self.assignments([loop.body], "k")
            parameters = ", ".join(f"double x{j}" for j in range(n_inputs))
            lines = [
                "/* Each row of the table is a centre, and its coefficient in each curve. */",
                _wrapped(f"static double {name}(int curve, {parameters})", 0),
                "{",
                "    double sum = 0.0;",
                _wrapped(" ".join(f"(void)x{j};" for j in range(n_inputs)), 4),
                f"    for (long m = 0; m < {count}; m++) {{",
                f"        const double *const centre = {self._table(rows)} + m * {rows.shape[1]};",
                *self._declarations(assignments, 8),
                _wrapped(f"sum += ({body.code}) * centre[{n_inputs} + curve];", 8),
                "    }",
                "    return sum;",
                "}\n",
            ]
            self.loops[loop] = "\n".join(lines)
        arguments = ", ".join(f"{{{j}}}" for j in range(n_inputs))
        return f"{name}({q}, {arguments})"
