"""Restricts operators to the span of the rows of data that define them.

An operator scale * Y'Y + shift * I + H H' maps any space that holds the rows of Y and the columns
of H to itself. If Q is an orthonormal basis of such a space, the operator there has the same form,
with Y Q and Q'H in place of Y and H.
"""

from collections.abc import Sequence

import numpy as np

from .._linalg import Array, inner_products
from .._linalg.span import Span, span_of
from .operator import DenseMatrix, Operator, SymmetricMatrix, Zero
from .row_scatter import RowScatter


def n_spanning_rows(operators: Sequence[Operator], vectors: Array | None) -> int:
    """Returns the number of rows, factor columns and vectors that `in_row_span` would span.

    It is 0 if a shift is not a scalar, if an unshifted matrix is neither `Zero` nor a `RowScatter`
    that can be sampled, or if a factor or `vectors` has no columns.
    """
    for operator in operators:
        if np.ndim(operator.shift) or not isinstance(operator.unshifted, RowScatter | Zero):
            return 0
    matrices, factors = _distinct_parts(operators, vectors)
    counts = [S.n_rows() for S in matrices] + [factor.shape[1] for factor in factors]
    return sum(counts) if all(counts) else 0


def in_row_span(
    operators: Sequence[Operator], vectors: Array | None, n_outside: int
) -> tuple[Span, list[Operator], Array | None]:
    """Returns a span, the operators in its coordinates, and `vectors` in its coordinates.

    The span holds the operators' rows and factors, and `vectors`. Its coordinates are followed by
    `n_outside` more, for directions orthogonal to it, on which each operator is just its shift.
    """
    matrices, factors = _distinct_parts(operators, vectors)
    parts = [S.sample(S.n_rows()) for S in matrices] + [factor.T for factor in factors]
    span = span_of(*parts)
    ends = np.cumsum([len(part) for part in parts])[:-1]
    padded = np.pad(span.coordinates, ((0, 0), (0, n_outside)))
    rows = dict(zip(map(id, [*matrices, *factors]), np.split(padded, ends), strict=True))

    def restricted(operator: Operator) -> Operator:
        S = operator.unshifted
        small: SymmetricMatrix = Zero(padded.shape[1])
        if id(S) in rows:
            small = DenseMatrix(inner_products(rows[id(S)]), True, S.max_rank())
        factor = None if operator.factor is None else rows[id(operator.factor)].T
        return Operator(small, operator.scale, operator.shift, factor, operator.factor_rank)

    return span, [*map(restricted, operators)], None if vectors is None else rows[id(vectors)].T


def _distinct_parts(
    operators: Sequence[Operator], vectors: Array | None
) -> tuple[list[RowScatter], list[Array]]:
    """Returns the unshifted matrices, and the factors with the vectors. A shared one comes once."""
    matrices = {id(S): S for op in operators if isinstance(S := op.unshifted, RowScatter)}
    factors = {id(H): H for H in [*(op.factor for op in operators), vectors] if H is not None}
    return list(matrices.values()), list(factors.values())
