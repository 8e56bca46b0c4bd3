"""A few entries of a partitioned column, which are read and coded as the whole column would be.

A *digest* has each level of text or of a category once, and of numbers or dates the least, the
largest and a few more. Two digests make one, so they can be taken where the partitions are.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.reading._raw import TEXT, WORDS, Origins, RawColumn, read_column
from socpkern.reading._sources import source_of
from socpkern.reading._suspects import MAX_LEVELS, check_text

# A digest keeps this many numbers beside the extremes, enough to show if doubles confuse entries.
MORE_NUMBERS = 100
# A digest of y keeps this many distinct values. A classifier needs only two.
MOST_LABELS = 100


class ColumnDigest(NamedTuple):
    """`entries` is a pandas Series without missing values."""

    name: str
    kind: str | None  # None if there are no entries
    entries: Any
    origins: Origins
    missing: Origins  # has at most one entry, which stands for all missing values

    @classmethod
    def of(cls, entries: Any, raw: RawColumn, partition: int) -> ColumnDigest:
        """Digest some rows of a partition's Series, which `raw` has read."""
        raw.check_finite()
        rows = np.arange(len(raw.values)) if raw.rows is None else raw.rows
        origins = Origins(np.ones(len(rows), np.int64), np.full(len(rows), partition), rows)
        is_missing = np.isnan(raw.values)
        missing = origins.take(np.flatnonzero(is_missing)[:1])
        missing = missing._replace(counts=missing.counts * np.count_nonzero(is_missing))
        chosen, origins = _representatives(raw, origins)
        kind = raw.kind if len(chosen) else None
        return cls(raw.name, kind, _compact(entries.iloc[rows[chosen]]), origins, missing)

    def joined(self, other: ColumnDigest) -> ColumnDigest:
        """Return the digest of both."""
        missing = self.missing.joined(other.missing)
        missing = missing.take(slice(1))._replace(counts=missing.counts[::-1].cumsum()[-1:])
        if self.kind is None or other.kind is None:
            return (other if self.kind is None else self)._replace(missing=missing)
        places = [digest.origins.partitions[0] for digest in (self, other)]
        if self.kind != other.kind:
            raise TypeError(
                f"{self.name} holds {WORDS[self.kind]} in partition {places[0]}, but "
                f"{WORDS[other.kind]} in partition {places[1]}: give it one type"
            )
        try:
            entries = _concatenated(self.entries, other.entries)
        except _OrderError:
            raise ValueError(
                f"{self.name} has its levels in another order in partition {places[1]} than in "
                f"partition {places[0]}: give it one CategoricalDtype, with astype"
            ) from None
        origins = self.origins.joined(other.origins)
        chosen, origins = _representatives(read_column(entries, self.name), origins)
        return ColumnDigest(self.name, self.kind, _compact(entries.iloc[chosen]), origins, missing)

    def raw(self) -> RawColumn:
        """Return the column that stands for the whole."""
        origins = self.origins.joined(self.missing)
        entries = self.entries.reindex(range(len(origins.rows)))
        return replace(read_column(entries, self.name), origins=origins)


def _representatives(raw: RawColumn, origins: Origins) -> tuple[Indices, Origins]:
    """Return which entries a digest keeps, and their origins with all that they stand for."""
    known = np.flatnonzero(~np.isnan(raw.values))
    if not len(known):
        return known, origins.take(known)
    if raw.kind != TEXT and not raw.source.is_category:
        values = raw.values[known]
        chosen = np.union1d(known[:MORE_NUMBERS], known[[values.argmin(), values.argmax()]])
        return chosen, origins.take(chosen)
    text = raw.as_text()
    codes, first = text.values[known].astype(np.int64), np.full(len(text.labels), len(raw.values))
    counts = np.bincount(codes, origins.counts[known], len(text.labels)).astype(np.int64)
    if raw.kind == TEXT and np.count_nonzero(counts) > MAX_LEVELS:
        check_text(raw, counts)  # this raises, before the digest can grow with the rows
    np.minimum.at(first, codes, known)
    chosen = first[counts > 0]
    return chosen, origins.take(chosen)._replace(counts=counts[counts > 0])


def _compact(entries: Any) -> Any:
    """Drop the index, and the levels that neither occur nor belong to an order."""
    entries = entries.reset_index(drop=True)
    has_spare_levels = hasattr(entries, "cat") and not entries.cat.ordered
    return entries.cat.remove_unused_categories() if has_spare_levels else entries


class _OrderError(Exception):
    """Neither of two ordered categories has the other's levels in its order."""


def _concatenated(first: Any, second: Any) -> Any:
    """Join two Series. Categories stay so, though each partition may know only its own levels."""
    pandas, both = sys.modules["pandas"], [first, second]
    if first.dtype == second.dtype or not all(hasattr(series, "cat") for series in both):
        return pandas.concat(both, ignore_index=True)
    kind = "category"
    if first.cat.ordered or second.cat.ordered:
        short, long = sorted(both, key=lambda series: len(series.cat.categories))
        places = long.cat.categories.get_indexer(short.cat.categories)
        if first.cat.ordered != second.cat.ordered or (np.diff(places, prepend=-1) <= 0).any():
            raise _OrderError
        kind = long.dtype
    return pandas.concat([series.astype(object) for series in both], ignore_index=True).astype(kind)


class LabelDigest(NamedTuple):
    """A few values of y with their total weights. Real numbers keep their range and their mean."""

    labels: Any
    weights: Floats

    @classmethod
    def of(cls, labels: Any, weights: Floats) -> LabelDigest:
        """Digest a vector without missing values."""
        if labels.dtype.kind == "O" and all(type(label) is float for label in labels):
            labels = labels.astype(np.float64)
        if labels.dtype.kind in "OUST":
            codes, entries = source_of(labels).factorise()
            distinct = np.fromiter(entries, object, len(entries))
        else:
            distinct, codes = np.unique(labels, return_inverse=True)
        totals = np.bincount(codes, weights)
        if len(distinct) <= MOST_LABELS:
            return cls(distinct, totals)
        kept, rest = [*range(MOST_LABELS - 1), -1], slice(MOST_LABELS - 2, -1)
        kept_labels, kept_totals = distinct[kept], totals[kept]
        if labels.dtype.kind == "f":
            kept_totals[-2] = totals[rest].sum()
            kept_labels = kept_labels.astype(np.float64)
            kept_labels[-2] = (totals[rest] / kept_totals[-2]) @ distinct[rest]
        return cls(kept_labels, kept_totals)

    def joined(self, other: LabelDigest) -> LabelDigest:
        """Return the digest of both."""
        return LabelDigest.of(*map(np.concatenate, zip(self, other, strict=True)))


def digest_columns(X: Any, raws: Sequence[RawColumn], partition: int) -> list[ColumnDigest]:
    """Digest each column of a partition's DataFrame or Series."""
    columns = [X.iloc[:, j] for j in range(len(raws))] if X.ndim == 2 else [X]
    return [ColumnDigest.of(*pair, partition) for pair in zip(columns, raws, strict=True)]
