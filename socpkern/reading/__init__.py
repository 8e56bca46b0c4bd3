"""From arrays and data frames to numbers. Errors name the column."""
