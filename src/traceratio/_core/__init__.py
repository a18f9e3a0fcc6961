"""Compiled steps on plain arrays. Callers hold BLAS to one thread and pass a thread count."""
