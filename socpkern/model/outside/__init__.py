"""Rows that lie outside what a fit has seen.

`_lines` continues a model beyond its domain, `_averages` stands in for a missing value, and
`_strays` warns of rows that were probably not meant to be there. The first two average over the
training rows, of which `_marginals` keeps each column's distribution.
"""
