"""Letting `jax.export` serialise a function that takes or returns these pytrees.

Each class stores the names of its leaves, and its static parts, as JSON. That is stored data: a
change in any class's attributes needs a new `FORMAT`, and a migration.

Format 2 adds the times of events to `Solution`, and the classes of operators and of fixed steps.
Format 3 adds `stiff` to `Adaptive`, and the classes of two-sided derivatives. An object stored in
an earlier format lacks the new attributes, and takes their defaults from its class. Its tree
structure thus stays the same, as an export requires of its arguments.
"""

import json
from typing import Any

import jax

from .._methods.collocation.adaptive import Adaptive
from .._methods.collocation.curve import CellCurve, OperatorCurve
from .._methods.collocation.graded import Graded
from .._methods.collocation.mesh import Cell, Mesh
from .._methods.sinc.curve import SincCurve
from .._methods.sinc.nodes import Transformation
from .._methods.sinc.series import EndBehaviour
from .._methods.splines.curve import SplineCurve
from .._methods.splines.grid import SplineGrid
from .._methods.splines.method import CardinalSplines
from .._methods.steps.curve import StepCurve
from .._methods.steps.method import FixedSteps
from .._types.conditions import Condition
from .._types.problems import Jumps, LinearProblem
from .._types.response import Response
from .._types.solution import Solution
from .._types.structure import Structure
from .._types.two_sided import TwoSided

FORMAT = 3
_STORED_NAMES: dict[type, str] = {SplineGrid: "Grid"}  # Exports hold a class under its first name.


def register_for_export() -> None:
    """Register every class that an export may hold. JAX allows this once, so it runs on import."""
    curves = (CellCurve, OperatorCurve, SplineCurve, StepCurve, SincCurve, SplineGrid)
    methods = (Adaptive, Graded, CardinalSplines, FixedSteps)
    for cls in (LinearProblem, TwoSided, Condition, Solution, Response, *curves, *methods):
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"jaxfrac.{_STORED_NAMES.get(cls, cls.__name__)}",
            serialize_auxdata=_write,
            deserialize_auxdata=_read,
        )
    for record in (Mesh, Cell, Jumps, EndBehaviour, Transformation):
        jax.export.register_namedtuple_serialization(
            record, serialized_name=f"jaxfrac.{record.__name__}"
        )


def _write(static: object) -> bytes:
    return json.dumps({"format": FORMAT, "static": _encode(static)}).encode()


def _read(data: bytes) -> object:
    stored = json.loads(data)
    if stored["format"] > FORMAT:
        raise ValueError(
            f"This export has jaxfrac's format {stored['format']}, but this release reads up to "
            f"{FORMAT}. Upgrade jaxfrac."
        )
    return _decode(stored["static"])


def _encode(value: object) -> object:
    """A node's static data in JSON's types: a tuple becomes a list, and a `Structure` a dict."""
    if isinstance(value, Structure):
        shapes = value.tree.unflatten(jax.ShapeDtypeStruct(shape, float) for shape in value.shapes)
        return {"y": _encode_tree(shapes), "is_complex": value.is_complex}
    return [_encode(item) for item in value] if isinstance(value, tuple) else value


def _encode_tree(node: Any) -> dict[str, object]:
    """A pytree of shapes, as {"shape": ...} for a leaf and {kind: [[key, child], ...]} above."""
    if isinstance(node, jax.ShapeDtypeStruct):
        return {"shape": node.shape}
    if type(node) not in (dict, list, tuple):
        raise TypeError(
            "A solution can be exported if y is made of dicts, lists and tuples, "
            f"but it has a {type(node).__name__}."
        )
    items = node.items() if isinstance(node, dict) else enumerate(node)
    return {type(node).__name__: [[key, _encode_tree(child)] for key, child in items]}


def _decode(value: object) -> object:
    """The inverse of `_encode`."""
    if isinstance(value, dict):
        leaves, tree = jax.tree.flatten(_decode_tree(value["y"]))
        return Structure(tree, tuple(leaf.shape for leaf in leaves), value["is_complex"])
    return tuple(map(_decode, value)) if isinstance(value, list) else value


def _decode_tree(node: dict[str, Any]) -> object:
    """The inverse of `_encode_tree`."""
    ((kind, items),) = node.items()
    if kind == "shape":
        return jax.ShapeDtypeStruct(tuple(items), float)
    children = {key: _decode_tree(child) for key, child in items}
    return children if kind == "dict" else {"list": list, "tuple": tuple}[kind](children.values())
