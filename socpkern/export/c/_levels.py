"""The C function that codes a level, with its tables."""

from __future__ import annotations

from collections.abc import Sequence

from socpkern.export._levels import EXACT_DIGITS, LevelCodes
from socpkern.export.c._text import c_array, c_number, comment_text
from socpkern.reading._columns import Column
from socpkern.reading._labels import LONGEST_NUMERAL

BYTES_A_LINE = 20

_FIND_TEXT = """\
/* The code of a label, or the fallback. The labels are sorted, and each ends with a zero. */
static double NAME_find_text(const unsigned char *bytes, const long *starts, const double *codes,
                             long count, const char *label, double fallback)
{
    long low = 0, high = count;
    while (low < high) {
        const long middle = low + (high - low) / 2;
        const int order = strcmp(label, (const char *)bytes + starts[middle]);
        if (order == 0) return codes[middle];
        if (order < 0) high = middle; else low = middle + 1;
    }
    return fallback;
}
"""

_FIND_VALUE = f"""\
/* The value of a decimal numeral, or NaN. Its point is dropped, as strtod's depends on the locale.
 * A whole number that a double may confuse with another has no value, unless the levels were
 * rounded too. */
static double NAME_value(const char *label, int are_rounded)
{{
    char text[{LONGEST_NUMERAL} + 8];
    int length = 0, digits = 0, has_point = 0, exponent = 0;
    if (strlen(label) > {LONGEST_NUMERAL}) return (double)NAN;
    if (*label == '-' || *label == '+') text[length++] = *label++;
    for (; (*label >= '0' && *label <= '9') || (*label == '.' && !has_point); label++) {{
        if (*label == '.') {{
            has_point = 1;
        }} else {{
            text[length++] = *label;
            digits++;
            exponent -= has_point;
        }}
    }}
    if (digits > {EXACT_DIGITS} && !has_point && !*label && !are_rounded) return (double)NAN;
    if (*label == 'e' || *label == 'E') {{
        const int sign = *++label == '-' ? -1 : 1;
        int power = 0, count = 0;
        if (*label == '-' || *label == '+') label++;
        for (; *label >= '0' && *label <= '9' && count < 3; count++)
            power = 10 * power + (*label++ - '0');
        if (!count) return (double)NAN;
        exponent += sign * power;
    }}
    if (!digits || *label) return (double)NAN;
    text[length++] = 'e';
    text[length++] = exponent < 0 ? '-' : '+';
    for (int unit = 1000; unit; unit /= 10)
        text[length++] = (char)('0' + abs(exponent) / unit % 10);
    text[length] = 0;
    return strtod(text, NULL);
}}

/* The code of a value, or the fallback. Sorted values alternate with their codes. */
static double NAME_find_value(const double *pairs, long count, double value, double fallback)
{{
    long low = 0, high = count;
    while (low < high) {{
        const long middle = low + (high - low) / 2;
        if (value == pairs[2 * middle]) return pairs[2 * middle + 1];
        if (value < pairs[2 * middle]) high = middle; else low = middle + 1;
    }}
    return fallback;
}}
"""


def code_function(columns: Sequence[Column], name: str) -> str:
    """Return NAME_code. It gives infinity, which no row may hold, where `predict` would raise."""
    tables, cases = [], []
    helpers: dict[str, None] = {}  # used as an ordered set
    for j, column in enumerate(columns):
        if not column.levels:
            continue
        codes = LevelCodes.of(column)
        result = c_number(codes.unseen)
        cases.append(f"    case {j}:")
        if codes.by_value:
            helpers[_FIND_VALUE] = None
            pairs = [f"{c_number(a)}, {c_number(b)}," for a, b in sorted(codes.by_value.items())]
            tables.append(c_array(f"double {name}_values{j}", pairs))
            value = f"{name}_value(label, {int(codes.are_rounded)})"
            arguments = f"{name}_values{j}, {len(pairs)}, {value}, {result}"
            result = f"{name}_find_value({arguments})"
        # A string of C ends at its first zero, so no label with one can be asked for.
        if labels := sorted((text for text in codes.by_text if "\0" not in text), key=_encoded):
            helpers[_FIND_TEXT] = None
            tables += _text_tables(labels, codes, f"{name}_{{}}{j}")
            arrays = ", ".join(f"{name}_{part}{j}" for part in ("labels", "starts", "codes"))
            result = f"{name}_find_text({arrays}, {len(labels)}, label,\n{' ' * 12}{result})"
        cases.append(f"        return {result};")
    lines = [
        f"double {name}_code(int column, const char *label)",
        "{",
        "    if (!label) return (double)NAN;",
        "    switch (column) {",
        *cases,
        "    default:",
        "        return HUGE_VAL;",
        "    }",
        "}\n",
    ]
    return "\n".join([*tables, *(helper.replace("NAME", name) for helper in helpers), *lines])


def _encoded(label: str) -> bytes:
    return label.encode(errors="surrogatepass")


def _text_tables(labels: list[str], codes: LevelCodes, pattern: str) -> list[str]:
    """Return the labels as numbers, which need no escapes and have no limit on their length."""
    lines, starts, position = [], [], 0
    for label in labels:
        numbers = [f"{byte}," for byte in _encoded(label) + b"\0"]
        for i in range(0, len(numbers), BYTES_A_LINE):
            lines.append("".join(numbers[i : i + BYTES_A_LINE]))
        lines[-1] += f" /* {comment_text(repr(label))} */"
        starts.append(f"{position},")
        position += len(numbers)
    entries = [c_number(codes.by_text[label]) + "," for label in labels]
    return [
        c_array("unsigned char " + pattern.format("labels"), lines),
        c_array("long " + pattern.format("starts"), starts, 10),
        c_array("double " + pattern.format("codes"), entries, 10),
    ]
