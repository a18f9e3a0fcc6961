"""What A and B are, and what they can tell a solver about themselves."""
