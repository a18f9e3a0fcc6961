"""Chooses the shrinkage and calibrates the rule on held-out rows. Start at `search.py`."""
