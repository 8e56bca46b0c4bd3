"""The second proof for splines and tables. It shares no numerical code with their fit."""
