"""The frozen pytree that all public classes derive from."""

import contextlib
import dataclasses
import functools
import json
from abc import ABCMeta
from typing import Any, Self, TypeVar, dataclass_transform

import jax
from jax import export

T = TypeVar("T", bound="Pytree")


def static(**options: Any) -> Any:
    """A field that belongs to the tree's structure, so it stays a Python value under `jit`."""
    return dataclasses.field(metadata={"static": True}, **options)


def static_if_number(**options: Any) -> Any:
    """A field that is static while it holds a Python number, which can choose a faster formula, and else a leaf."""
    return dataclasses.field(metadata={"static_if_number": True}, **options)


def given_as(argument: str) -> Any:
    """A field that the constructor takes under another name, which `dataclasses.replace` cannot know."""
    return dataclasses.field(metadata={"argument": argument})


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, static_if_number, given_as, dataclasses.field)
)
class Pytree(metaclass=ABCMeta):  # noqa: B024
    """Makes each subclass a frozen dataclass and a JAX pytree.

    A subclass may write its own `__init__` to convert and check arguments, ending in `assign(self, ...)`.
    JAX rebuilds trees around tracers and placeholders, so unflattening never runs it.
    """

    def __init_subclass__(cls) -> None:
        has_constructor = "__init__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not has_constructor)(cls)
        fields = sorted(dataclasses.fields(cls), key=lambda field: not field.init)  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        dynamic = tuple(field.name for field in fields if field.name not in fixed)
        arguments = {field.name: field.metadata["argument"] for field in fields if "argument" in field.metadata}
        if arguments and has_constructor:
            cls.__init__ = _taking_fields(cls.__init__, arguments)  # type: ignore[method-assign]

        numbers = tuple(field.name for field in fields if field.metadata.get("static_if_number"))

        def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            known = {name: x for name in numbers if type(x := getattr(tree, name)) in (int, float)}
            children = [None if name in known else getattr(tree, name) for name in dynamic]
            return children, (*(getattr(tree, name) for name in fixed), *map(known.get, numbers))

        def flatten_with_keys(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(tree)
            return list(zip(map(jax.tree_util.GetAttrKey, dynamic), children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
            tree = unchecked(cls, **dict(zip(dynamic + fixed, (*children, *structure), strict=False)))
            if numbers:
                assign(
                    tree, **{name: x for name, x in zip(numbers, structure[len(fixed) :], strict=True) if x is not None}
                )
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        if cls.__module__.startswith("jdpp."):
            # For `jax.export`. The name leaves out private modules, so that a class can move between them.
            name = f"{cls.__module__.split('._')[0]}.{cls.__name__}"
            codec: Any = {"serialize_auxdata": _to_json, "deserialize_auxdata": lambda x: _as_tuples(json.loads(x))}
            # The classes of a reloaded module find their names taken.
            with contextlib.suppress(ValueError):
                export.register_pytree_node_serialization(cls, serialized_name=name, **codec)

    def _replace(self, **changes: Any) -> Self:
        """As for a named tuple."""
        tree = object.__new__(type(self))
        vars(tree).update(vars(self), **changes)
        return tree

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        shown = [name for name in names if not name.startswith("_") and getattr(self, name) is not None]
        fields = ", ".join(f"{name}={_summary(getattr(self, name))}" for name in shown)
        return f"{type(self).__name__}({fields})"


def _taking_fields(constructor: Any, arguments: dict[str, str]) -> Any:
    @functools.wraps(constructor)
    def wrapped(*args: Any, **kwargs: Any) -> None:
        of_fields = {argument: kwargs.pop(name) for name, argument in arguments.items() if name in kwargs}
        constructor(*args, **of_fields | kwargs)

    return wrapped


def _to_json(structure: tuple[Any, ...]) -> bytes:
    return json.dumps(structure).encode()


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def assign(tree: Pytree, **fields: Any) -> None:
    """Set the fields of a tree that is being built."""
    vars(tree).update(fields)


def unchecked(kind: type[T], **fields: Any) -> T:
    """A tree with these fields, for which no constructor runs."""
    tree = object.__new__(kind)
    assign(tree, **fields)
    return tree


def _summary(value: Any) -> str:
    if isinstance(value, Pytree) or not (hasattr(value, "dtype") and hasattr(value, "shape")):
        return getattr(value, "__name__", None) or repr(value)
    if value.shape == () and isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        return f"{value.item():.6g}" if value.dtype.kind in "fc" else str(value)
    return f"{value.dtype}[{','.join(map(str, value.shape))}]"


class _Module(Pytree):
    """A callable tree that has leaves other than arrays, such as the activations of a network. Those are static."""

    arrays: list[Any]
    others: tuple[Any, ...] = static()
    structure: Any = static()

    def __call__(self, *arguments: Any) -> Any:
        leaves = (other if array is None else array for array, other in zip(self.arrays, self.others, strict=True))
        return jax.tree.unflatten(self.structure, leaves)(*arguments)


def as_pytree(function: Any) -> Any:
    """A callable as a tree whose leaves are all arrays or numbers."""
    leaves, structure = jax.tree.flatten(function)
    if jax.tree_util.treedef_is_leaf(structure) and leaves:
        return jax.tree_util.Partial(function)
    if all(flags := [hasattr(leaf, "dtype") or type(leaf) in (float, complex, int) for leaf in leaves]):
        return function
    flags = [flag and type(leaf) is not int for flag, leaf in zip(flags, leaves, strict=True)]
    pairs = [(leaf, None) if flag else (None, leaf) for leaf, flag in zip(leaves, flags, strict=True)]
    return _Module([pair[0] for pair in pairs], tuple(pair[1] for pair in pairs), structure)
