"""The QR reduction for fewer rows than columns."""

import dataclasses
import math

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .. import _costs, _machine, _threads
from .._operators.base import Operator
from .._operators.cores import MatrixCore
from .._typing import Array
from .problem import Problem


def reduction_cost(problem: Problem) -> float:
    """As in `_costs`; infinite unless every operator is a multiple of I plus a thin product."""
    width = _total_width(problem)
    size = width + problem.k + 1
    if not size < 0.9 * problem.size or not _machine.fits_in_memory(24 * problem.size * size, 0.7):
        return math.inf
    small = 3 * _costs.leading_eigenpairs(int(size), 2 * problem.k)
    return _costs.tall_qr(problem.size, int(width)) + size**3 + small / (6 if problem.pencil else 1)


class Reduction:
    """The problem on the span of the operators' rows and k + 1 directions outside it.

    Outside that span every operator is a multiple of the identity, so any such directions will do.
    """

    def __init__(self, problem: Problem) -> None:
        operators = problem.operators
        cores = {id(op.core): op.core for op in operators if op.core is not None}
        parts = {key: core.sample(core.n_rows()) for key, core in cores.items()}
        parts |= {id(op.factor): op.factor.T for op in operators if op.factor is not None}
        stacked = np.vstack(list(parts.values())).T
        with _threads.blas_pool(stacked.shape[1]):
            (self._reflectors, self._scalars), triangle = scipy.linalg.qr(
                stacked, mode="raw", overwrite_a=True, check_finite=False
            )
        self.size = len(triangle) + problem.k + 1
        padded = np.vstack([triangle, np.zeros((problem.k + 1, len(triangle)))])
        ends = np.cumsum([len(part) for part in parts.values()])
        self._roots = dict(zip(parts, np.split(padded, ends[:-1], axis=1), strict=True))
        A, B, *C = map(self._reduced, operators)
        self.problem = dataclasses.replace(problem, A=A, B=B, C=C[0] if C else None)

    def lift(self, vectors: Array) -> Array:
        padding = np.zeros((len(self._reflectors) - self.size, vectors.shape[1]))
        return self._rotate("N", np.vstack([vectors, padding]))

    def lower(self, vectors: Array) -> Array:
        return self._rotate("T", vectors)[: self.size]

    def _reduced(self, operator: Operator) -> Operator:
        core = factor = None
        if operator.core is not None:
            root = self._roots[id(operator.core)]
            core = MatrixCore(_threads.matmul(root, root.T), True, operator.core.max_rank())
        if operator.factor is not None:
            factor = np.asfortranarray(self._roots[id(operator.factor)])
        return Operator(core, operator.scale, operator.shift, factor, operator.factor_rank)

    def _rotate(self, transpose: str, block: Array) -> Array:
        work = 64 * block.shape[1] + 4224
        result, _, info = lapack.dormqr(
            "L", transpose, self._reflectors, self._scalars, block, work
        )
        if info:
            raise np.linalg.LinAlgError(f"LAPACK's dormqr failed with info={info}.")
        return result


def _total_width(problem: Problem) -> float:
    widths: dict[int, float] = {}
    for operator in problem.operators:
        if not isinstance(operator.shift, float) or not operator.may_form:
            return math.inf
        if operator.core is not None:
            widths[id(operator.core)] = operator.core.n_rows() or math.inf
        if operator.factor is not None:
            widths[id(operator.factor)] = operator.factor.shape[1]
    return sum(widths.values())
