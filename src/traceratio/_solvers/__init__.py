"""The solvers: a `Problem` goes in and a `Result` comes out. They never see X.

Start at `solve.py`, and see `route.py` for what it chooses. Algorithm 1 of the paper is in
`direct/` and in `iterative/krylov_schur.py`, and Algorithms 2 and 3 are in `iterative/davidson.py`.
"""
