"""Passes over the rows of data: their sums, their products and their Gram matrices."""
