"""The training rows of a Dask DataFrame, which stay where they are.

`_survey` finds out how the columns and y are to be read, and `_reader` reads a partition in that
way. `_moments` has the scale of y, and `_sample` the rows on which the model is chosen. `_table`
puts these together, and streams all rows to the fit.
"""
