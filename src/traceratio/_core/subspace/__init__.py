"""The step of an iteration, and the small eigenproblems inside it."""
