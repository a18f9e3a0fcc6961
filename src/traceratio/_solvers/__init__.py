"""The solvers. They see operators, never data."""
