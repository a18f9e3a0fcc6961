"""The scores of held-out rows, for tuning, calibrating and decoding."""
