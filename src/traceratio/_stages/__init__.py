"""The stages of a solve, and the ladder that leads from one to the next."""
