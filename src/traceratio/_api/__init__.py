"""The two public solvers: their arguments, their result and their warnings."""
