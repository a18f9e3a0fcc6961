"""Opens the operators of formats 1 to 3, which were stored as private objects.

Such a pickle names the private classes of its day. Each name that is gone gets a class without
methods, which only receives the stored attributes. `upgraded` reads the definition from those.
"""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any

# Every private name that those pickles hold, by module. A name stays here even while it exists.
_STORED_NAMES = {
    "_data.blocks": ["Block", "_joined"],
    "_data.dask_blocks": ["Block", "_joined"],
    "_data.dask_rows": ["DaskRows"],
    "_data.dense": ["DenseRows"],
    "_data.distributed": ["DaskRows", "_Block"],
    "_data.sparse": ["SparseRows"],
    "_data.statistics": ["ClassStatistics"],
    "_operators.base": ["Operator"],
    "_operators.cores": ["MatrixCore"],
    "_operators.graph": ["GraphCore", "GraphScatter"],
    "_operators.operator": ["DenseMatrix", "Operator"],
    "_operators.scatter": ["Scatter"],
    "_operators.within": ["WithinCore", "WithinScatter"],
}


class _Attributes:
    """Takes the place of a class that no longer exists."""


def register_stored_names(**successors: type) -> None:
    """Makes every stored name importable. Those of their modules that exist must be loaded.

    `successors` are the public classes that take the place of the stored names that they have.
    """
    for path, names in _STORED_NAMES.items():
        spec = ModuleSpec(f"traceratio.{path}", None)
        module = sys.modules.setdefault(spec.name, module_from_spec(spec))
        for name in names:
            vars(module).setdefault(name, successors.get(name, _Attributes))


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Returns the stored attributes of an operator, with the definition of its matrix added."""
    matrix = state["core"] if "core" in state else state["unshifted"]
    return state | {"definition": None if matrix is None else _definition(vars(matrix))}


def _definition(stored: dict[str, Any]) -> dict[str, Any]:
    """Returns the definition of the matrix that had these attributes."""
    if "W" in stored:
        return {"kind": "graph", "rows": _inputs(vars(stored["rows"])), "W": stored["W"]}
    if "rows" in stored:
        rows = _inputs(vars(stored["rows"]))
        return {"kind": "within", "rows": rows, "may_form": stored["may_form"]}
    return {
        "kind": "formed",
        "matrix": stored["matrix"],
        "semidefinite": stored["semidefinite"],
        "max_rank": stored["_max_rank"],
        "precision": stored["precision"],
        "rounding_variances": stored.get("_rounding_variances", 0.0),
    }


def _inputs(stored: dict[str, Any]) -> dict[str, Any]:
    """Returns a definition's entry for the rows that had these attributes."""
    if "sources" in stored:
        return dict(zip(("X", "y", "sample_weight"), stored["sources"], strict=True))
    return {
        "X": stored["X"],
        "y": stored["codes"],
        "sample_weight": stored["weights"],
        "precision": stored["precision"],
    }
