"""Text columns that were probably not meant as levels."""

import re
import unicodedata
import warnings
from collections.abc import Iterable

import numpy as np

from socpkern.reading._cells import Cells

MAX_LEVELS, MAX_ALL_LEVELS = 2_000, 5_000  # in one column, and in a table
DISTINCT_SHARE, FEWEST_ROWS = 0.8, 10  # from which a column names its rows

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DIGITS = r"[.,]?\d[\d.,'’_\s]*(e[-+]?\d+)?"
_NUMBER = re.compile(rf"['\"(]?[-+−]?[$€£¥₹]?\s*[-+−]?{_DIGITS}[%‰$€£¥₹]?['\")-]?")
_DATE = re.compile(
    r"(\d{1,4}([-/.])\d\d?\2\d{1,4}|\d{4}[-/]\d\d|\d\d?/\d{4}|\d\d?:\d\d.*|\d+ days? .*:.*"
    rf"|(\w+, )?(\d\d?\w?\w?[-. ]+{_MONTH}[-, ]+|{_MONTH}[- ](\d\d?\w?\w?,? )?)\d{{2,4}})"
    r"(,?[t ]\d\d?:.*)?"
)
_GAP_WORDS = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_GAP_WORDS |= {"missing", "unknown"}


def folded(label: str) -> str:
    """Return a label without its case and spare spaces, and in one Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def _spelling(label: str) -> str:
    return folded(label).removesuffix(".")


def check_text(cells: Cells) -> None:
    """Raise if the text is numbers, dates or names of rows."""
    known = cells.values[~np.isnan(cells.values)].astype(np.int64)
    counts = np.bincount(known, minlength=len(cells.levels))
    if not cells.is_category:
        _check_meaning(cells, counts)
    if (used := np.count_nonzero(counts)) > MAX_LEVELS:
        raise ValueError(
            f"{cells.name} has {used:,} levels, above the limit of {MAX_LEVELS:,}: merge the rare "
            "ones, or drop the column"
        )


def _check_meaning(cells: Cells, counts: np.ndarray) -> None:
    common = np.argsort(-counts, kind="stable")[:MAX_LEVELS]
    words = {i: word for i in common if (word := folded(cells.levels[i])) not in _GAP_WORDS}
    way_out = "If these are levels, give the column a category type."
    for pattern, what, remedy in (
        (_DATE, "dates", "parse them, as pandas.to_datetime does"),
        (_NUMBER, "numbers", "convert it, with NaN for missing values and a decimal point"),
    ):
        like = [i for i, word in words.items() if pattern.fullmatch(word)]
        if 2 * counts[like].sum() > counts[list(words)].sum():
            odd = sorted(set(common[counts[common] > 0]) - set(like))[:1]
            shown = " and ".join(repr(cells.levels[i]) for i in like[:1] + odd)
            raise TypeError(
                f"{cells.name} holds text that is mostly {what}, such as {shown}: {remedy}. "
                + way_out
            )
    used, rows = np.count_nonzero(counts), counts.sum()
    if rows >= FEWEST_ROWS and used > DISTINCT_SHARE * rows:
        raise ValueError(
            f"{cells.name} holds text with {used:,} distinct values in {rows:,} rows, like names "
            f"or identifiers: drop it. {way_out}"
        )


def warn_of_twins(
    name: str, labels: Iterable[str | None], among: Iterable[str | None] = ()
) -> None:
    """Warn if a label is an earlier one, typed in another way."""
    first = {_spelling(label): label for label in among if label is not None}
    for label in labels:
        if label is not None and (twin := first.setdefault(_spelling(label), label)) != label:
            warnings.warn(
                f"{name} has the levels {twin!r} and {label!r}, which differ only in case, "
                "spaces, encoding or a final stop. They are kept apart: unify them if they are the "
                "same.",
                UserWarning,
                stacklevel=5,
            )
            return
