"""The step from the rows to small matrices. `base.py` says what a reduction is."""
