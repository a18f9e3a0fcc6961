"""Methods that need only products: the Davidson loop and its parts, and Krylov-Schur."""
