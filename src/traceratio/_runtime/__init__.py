"""The machine and the process: threads, BLAS, memory and caching."""
