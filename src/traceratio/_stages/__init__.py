"""The stages of a solve, one in each file, and the ladder that leads from one to the next.

Start at `ladder.py`.
"""
