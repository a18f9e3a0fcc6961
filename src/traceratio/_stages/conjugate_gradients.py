"""The stage "conjugate gradients"."""

ALL_COMPONENTS = 128
"""Up to this rank of A, finding all of Fisher's eigenpairs is about as cheap as finding a few."""
