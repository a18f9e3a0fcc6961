"""Counts that the fits' planner shares."""

# Passes over the rows that take a single-precision answer to the default tolerance.
PENCIL_PASSES = 2.5
