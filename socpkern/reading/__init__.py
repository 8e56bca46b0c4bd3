"""From arrays and data frames to numbers. Errors name the column.

`_input` splits X into columns. `_sources` gets at each one's entries with its own library, and
`_raw` finds out what they are. `_columns` holds what a fit remembers of a column, and codes new
entries by it. `_labels` says when two labels are the same level, and `_suspects` looks for text
that was not meant as it reads. `_frames` hands a table back with more columns.

A Dask DataFrame is read through `_partitions`. `_shuffles` finds out whether its rows come in a
fixed order, `_bundles` computes them together with y's, and `_digest` summarises its columns.
"""
