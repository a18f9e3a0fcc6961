"""What a solver is asked, and the terms in which it answers."""
