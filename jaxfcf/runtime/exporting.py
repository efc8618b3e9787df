"""Our pytrees, made known to `jax.export`, so that a function that takes or returns one is saved.

Static fields are written as JSON. So a saved function holds no pickle, and cannot hold the Python
function of a `Basis`.
"""

import dataclasses
import functools
import importlib
import json
import pkgutil
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxfcf.errors import InputError
from jaxfcf.runtime.unstable import fell_back

Kind = TypeVar("Kind", bound=type)

_known: dict[str, type] = {}


def exportable(kind: Kind) -> Kind:
    """Register a module or a named tuple. Saved functions know it by its class's name."""
    name = f"jaxfcf.{kind.__name__}"
    if _known.setdefault(name, kind) is not kind:
        _known[name := f"{kind.__module__}.{kind.__name__}"] = kind
    try:
        if issubclass(kind, tuple):
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                kind,
                serialized_name=name,
                serialize_auxdata=functools.partial(_written, kind),
                deserialize_auxdata=_read,
                from_children=functools.partial(_built, kind),
            )
    except (AttributeError, TypeError) as error:
        fell_back("saving exported functions of its estimates", error)
    return kind


def export_package(name: str) -> None:
    """Register every module and named tuple that a package defines."""
    package = importlib.import_module(name)
    for found in pkgutil.walk_packages(package.__path__, f"{name}."):
        for kind in list(vars(importlib.import_module(found.name)).values()):
            is_own = isinstance(kind, type) and kind.__module__ == found.name
            if is_own and (issubclass(kind, eqx.Module) or hasattr(kind, "_fields")):
                exportable(kind)


def _fields(kind: Any, static: bool) -> list[str]:
    fields = dataclasses.fields(kind)
    return [field.name for field in fields if field.metadata.get("static", False) == static]


def _written(kind: type, auxiliary: Any) -> bytes:
    """How Equinox lays out static fields is its own affair, so they are read off an instance."""
    leaf, registry = jax.tree.structure(0), jax.tree_util.default_registry
    children = [leaf] * len(_fields(kind, static=False))
    structure: Any = leaf.from_node_data_and_children(registry, (kind, auxiliary), children)  # type: ignore[attr-defined]
    module = structure.unflatten(children)
    return json.dumps(
        {name: _plain(getattr(module, name)) for name in _fields(kind, True)}
    ).encode()


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | int | float | None):
        return value
    if type(value) is tuple:
        return [_plain(each) for each in value]
    for name in (name for name, kind in _known.items() if kind is type(value)):
        fields = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
        return {"kind": name, "fields": {key: _plain(each) for key, each in fields.items()}}
    raise InputError(
        f"An exported function cannot be saved if its arguments or results hold a "
        f"{type(value).__name__}, as a fit with a Basis does. Let it take and return arrays, or "
        "estimate.without_scores()."
    )


def _read(text: bytes) -> dict[str, Any]:
    return {name: _restored(value) for name, value in json.loads(text).items()}


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_restored, value))
    if not isinstance(value, dict):
        return value
    fields = {name: _restored(each) for name, each in value["fields"].items()}
    kind = _known[value["kind"]]
    return kind(**fields) if issubclass(kind, tuple) else _built(kind, fields, ())


def _built(kind: type, static: dict[str, Any], children: Any) -> Any:
    """An instance with these fields. As when JAX unflattens one, nothing is checked."""
    module: Any = object.__new__(kind)
    vars(module).update(zip(_fields(kind, static=False), children, strict=False), **static)
    return module
