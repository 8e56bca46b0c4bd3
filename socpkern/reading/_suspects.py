"""Text that was probably not meant as it reads: numbers, dates, identifiers, respelled levels."""

import inspect
import re
import unicodedata
import warnings
from collections.abc import Iterable

import numpy as np

from socpkern._types import Indices
from socpkern.reading._labels import value_of
from socpkern.reading._raw import RawColumn

MAX_LEVELS, MAX_ALL_LEVELS = 50_000, 200_000  # the limits for one column, and for a table
EXAMINED_LEVELS = 2_000  # this many of the commonest levels decide if text is numbers or dates
# A column with at least this many rows, and more than this share distinct, holds identifiers.
DISTINCT_SHARE, FEWEST_ROWS = 0.8, 10
MANY_QUANTITIES = 20  # more levels than this, such as "12.5 kg", are measurements and not sizes

# The patterns are matched against folded text.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{1,4}([-/.])\d\d?\2\d{1,4}|\d{4}[-/]\d\d|\d\d?/\d{4}|\d\d?:\d\d.*|\d+ days? .*:.*"
    rf"|(\w+, )?(\d\d?\w?\w?[-. ]+{_MONTH}[-, ]+|{_MONTH}[- ](\d\d?\w?\w?,? )?)\d{{2,4}})"
    r"(,?[t ]\d\d?:.*)?"
)
_DIGITS = r"[.,]?\d[\d.,'’_\s]*(e[-+]?\d+)?"
_SIGN = r"[-+−]?"
_CURRENCY_SIGN = r"[a-z]{0,3}[$¢£¤¥֏৳฿៛\u20a0-\u20c0円元원][a-z]{0,2}"
_CURRENCY_WORD = (
    "(usd|eur|gbp|jpy|cny|rmb|chf|cad|aud|nzd|hkd|sgd|twd|sek|nok|dkk|isk|pln|czk|huf|ron|bgn|rsd"
    "|rub|uah|kzt|try|ils|aed|sar|qar|kwd|egp|ngn|kes|ghs|zar|inr|pkr|bdt|lkr|idr|myr|thb|vnd|php"
    "|krw|brl|mxn|ars|clp|cop|[dns]?kr|zł|zl|kč|kc|lei|лв|руб|грн|дин|tl|rs|rp|rm|ksh|s?fr|đ"
    r"|euros?|dollars?|kron(a|e|er|or)|francs?|pesos?|rupees?|reais|rand|yen|yuan|won|cents?)\.?"
)
# An amount has thousands and cents, whatever word stands beside it: "R 1,500.00", "1.500,00 Ft".
_AMOUNT = r"\d{1,3}([.,'’ ]\d{3})+[.,]\d\d"
_WORD = r"[^\W\d_]+[./]{0,2}"
_NUMBER = re.compile(
    rf"['\"(]?{_SIGN}("
    # A word that touches bare digits, as in "RM1" or "KR2", is more likely part of a code.
    rf"({_CURRENCY_SIGN}|{_CURRENCY_WORD}(?![0-9]+$))?\s*{_SIGN}{_DIGITS}([-–] ?)?"
    rf"([%‰]|{_CURRENCY_SIGN}|{_CURRENCY_WORD})?"
    rf"|{_WORD} ?{_SIGN}{_AMOUNT}|{_AMOUNT} ?{_WORD}"
    r")['\")-]?"
)
_QUANTITY = re.compile(rf"{_SIGN}\d[\d.,]* ?([^\d.,\s]\D*)")
_MISSING_WORDS = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_MISSING_WORDS |= {"missing", "unknown", "<na>"}
_INVISIBLE = re.compile(r"[\x00\u00ad\u200b-\u200f\u2060\ufeff]")
_SEPARATORS_AND_ACCENTS = re.compile(r"[\s_.'’\"\u0300-\u036f]|(?<=\w)-(?=\w)")
_WAY_OUT = "If these are levels, give the column a category type."


def warn(message: str) -> None:
    """Warn at the line that called into socpkern."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("socpkern."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def _folded(label: str) -> str:
    """Return a label without case, spare spaces and invisible marks, and in one Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", _INVISIBLE.sub("", label)).casefold().split())


def check_text(raw: RawColumn, counts: Indices) -> None:
    """Raise if the text is numbers, dates or identifiers. `counts` has each label's rows."""
    if not (raw.source.is_category or raw.was_numbers):
        _check_meaning(raw, counts)
    if (used := np.count_nonzero(counts)) > MAX_LEVELS:
        raise ValueError(
            f"{raw.name} has {used:,} levels, above the limit of {MAX_LEVELS:,}: merge the rare "
            "ones, or drop the column"
        )


def _check_meaning(raw: RawColumn, counts: Indices) -> None:
    used, rows = np.count_nonzero(counts), counts.sum()
    common = np.argsort(-counts, kind="stable")[: min(used, EXAMINED_LEVELS)].tolist()
    words = {i: word for i in common if (word := _folded(raw.labels[i])) not in _MISSING_WORDS}
    for pattern, what, remedy in (
        (_DATE, "dates", "parse them, as pandas.to_datetime does"),
        (_NUMBER, "numbers", "convert it, with NaN for missing values and a decimal point"),
    ):
        like = [i for i, word in words.items() if pattern.fullmatch(word)]
        if 2 * counts[like].sum() > counts[list(words)].sum():
            unlike = sorted(set(common) - set(like))
            shown = " and ".join(repr(raw.labels[i]) for i in like[:1] + unlike[:1])
            if unlike and raw.origins is not None:
                shown += f" (row {raw.first_row(raw.values == unlike[0])})"
            raise TypeError(
                f"{raw.name} holds text that is mostly {what}, such as {shown}: {remedy}. "
                + _WAY_OUT
            )
    if rows >= FEWEST_ROWS and used > DISTINCT_SHARE * rows:
        raise ValueError(
            f"{raw.name} holds text with {used:,} distinct values in {rows:,} rows, like names "
            f"or identifiers: drop it. {_WAY_OUT}"
        )
    units = {(match := _QUANTITY.fullmatch(word)) and match[1] for word in words.values()}
    if len(words) > MANY_QUANTITIES and len(units) == 1 and None not in units:
        warn(
            f"{raw.name} holds numbers with a unit, such as {raw.labels[next(iter(words))]!r}. "
            f"They are taken as {used:,} unordered levels: convert them to numbers. {_WAY_OUT}"
        )


def warn_of_twins(name: str, levels: Iterable[str]) -> None:
    """Warn if two levels of a fit are one label, typed in two ways."""
    first: dict[str, str] = {}
    for level in levels:
        if (twin := first.setdefault(_folded(level).removesuffix("."), level)) != level:
            warn(_about_twins(name, twin, level))
            return


def _about_twins(name: str, first: str, second: str) -> str:
    return (
        f"{name} has the levels {first!r} and {second!r}, which differ only in spelling, such as "
        "case, spaces, encoding or a final stop. They are kept apart: unify them if they are the "
        "same."
    )


def _spelling(label: str | None) -> str:
    """Return what is left of a label without case, accents, spaces and separators."""
    if label is None or (folded := _folded(label)) in _MISSING_WORDS:
        return ""
    folded = {"true": "1", "false": "0"}.get(folded, folded)
    return value_of(folded.strip("'\"")) or _SEPARATORS_AND_ACCENTS.sub(
        "", unicodedata.normalize("NFD", folded)
    )


def spellings_of(levels: Iterable[str | None]) -> dict[str, str | None]:
    """Return the levels by their bare spelling, for `warn_of_unseen`."""
    return {_spelling(level): level for level in levels}


def warn_of_unseen(
    name: str, unseen: dict[str, int], n_rows: int, spellings: dict[str, str | None]
) -> None:
    """Warn if an unseen level looks like a known one, or if such levels fill most of the rows."""
    effect = "An unseen level gets the average of the fit's levels."
    for label in unseen:
        if (spelling := _spelling(label)) in spellings:
            if (twin := spellings[spelling]) is None:
                warn(f"{name} holds the unseen level {label!r}: is it a missing value? {effect}")
            else:
                warn(f"{_about_twins(name, twin, label)} {effect}")
            return
    if 2 * (count := sum(unseen.values())) > n_rows:
        warn(
            f"{name} holds unseen levels, such as {max(unseen, key=unseen.__getitem__)!r}, in "
            f"{count:,} of {n_rows:,} rows. {effect}"
        )
