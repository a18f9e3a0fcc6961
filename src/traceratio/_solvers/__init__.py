"""The paper's algorithms. Of an operator they see only its product, diagonal and low-rank factor.

Algorithm 1 is in `newton.py` and `krylov_schur.py`, and Algorithms 2 and 3 are in `davidson.py`.
"""
