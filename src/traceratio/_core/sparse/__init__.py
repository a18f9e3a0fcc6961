"""The user's sparse matrices: products, a polynomial and factors."""
