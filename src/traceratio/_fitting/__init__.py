"""The steps from labelled rows to a linear classifier. Start at `fit.py`."""
