"""Ordered grades and censored times, as tables with one more input.

That input, the axis, comes last: the cut between two grades, or time. Each observation is stacked
into a row for each of its steps along the axis, and the rows are fitted by an ordinary family.
"""
