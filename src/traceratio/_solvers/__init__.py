"""The solvers: a `Problem` goes in and a `Result` comes out. They never see X.

Start at `solve.py`. Algorithm 1 of the paper is in `dense.py` and `krylov_schur.py`, with its
Newton step in `_core/projected.pyx`. Algorithms 2 and 3 are in `davidson.py`. `route.py` chooses.
"""
