"""What a user takes from a fit: intervals, tests, tables of effects, reasons and centiles."""
