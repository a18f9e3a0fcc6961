"""Cross-validated discriminant analysis at every time point, with a permutation test."""
