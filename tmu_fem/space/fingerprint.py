"""The numbers and the kinds in users' data, as a text that ranks can compare."""

import dataclasses
import zlib
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal


def fingerprint(item: Any) -> str:
    """Describe checked data. Functions, conditions and callables may hold a rank's own values."""
    if isinstance(item, ufl.Form):
        return fingerprint([integral.integrand() for integral in item.integrals()])
    if isinstance(item, ufl.core.expr.Expr):
        return " ".join(sorted(map(_of_node, unique_pre_traversal(item))))
    if isinstance(item, list | tuple):
        return f"({', '.join(map(fingerprint, item))})"
    if type(item).__module__.startswith("tmu_fem."):  # a source, a damping or a load
        if dataclasses.is_dataclass(item):
            names = [field.name for field in dataclasses.fields(item)]
        else:
            names = [name for name in vars(item) if not hasattr(type(item), name)]
        parts = [getattr(item, name) for name in names if not name.startswith("_")]
        return type(item).__name__ + fingerprint(parts)
    if isinstance(item, float | int | np.number | np.ndarray):
        return str(zlib.crc32((np.asarray(item, float) + 0.0).tobytes()))
    return "callable" if callable(item) else type(item).__name__


def _of_node(node: Any) -> str:
    if isinstance(node, fem.Constant):
        return fingerprint(node.value)
    if isinstance(node, ufl.classes.RealValue):
        return fingerprint(node.value())
    if isinstance(node, ufl.classes.MultiIndex):
        return str([int(i) for i in node if isinstance(i, ufl.classes.FixedIndex)])
    return type(node).__name__
