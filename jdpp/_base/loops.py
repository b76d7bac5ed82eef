"""`lax`'s control flow, made to work under `shard_map` and to spare an accelerator its waits for the host.

Under `shard_map` a constant and a value that differs between devices have different types, so a loop's first state
and a branch's result are cast to the latter. On a GPU, every test of a `while_loop` goes through the host, while a loop
of static length runs on.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jdpp._base import compilation
from jdpp._base.meshes import varied

T = TypeVar("T")


def _varying(function: Callable[..., T]) -> Callable[..., T]:
    return lambda *arguments: varied(function(*arguments))


def by_platform(*arguments: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """One of two equal computations, by the platform that the program is compiled for."""
    if (on_cpu := compilation.current().on_cpu) is not None:
        return (cpu if on_cpu else default)(*arguments)

    def branch(on_cpu: bool, *arguments: Any) -> T:
        with compilation.changed(on_cpu=on_cpu):
            return varied((cpu if on_cpu else default)(*arguments))

    branches = {"cpu": functools.partial(branch, True), "default": functools.partial(branch, False)}
    return lax.platform_dependent(*arguments, **branches)


def cond(flag: Array, if_true: Callable[..., T], if_false: Callable[..., T], *arguments: Any) -> T:
    return lax.cond(flag, _varying(if_true), _varying(if_false), *varied(arguments))


def switch(index: Array, branches: Sequence[Callable[..., T]], *arguments: Any) -> T:
    return lax.switch(index, list(map(_varying, branches)), *arguments)


def scan(step: Callable[[T, Any], tuple[T, Any]], first: T, xs: Any = None, **options: Any) -> tuple[T, Any]:
    return lax.scan(_varying(step), varied(first), xs, **options)


def fori_loop(lower: Any, upper: Any, step: Callable[[Array, T], T], first: T, unroll: bool | None = None) -> T:
    if not (isinstance(lower, int) and isinstance(upper, int)):
        lower, upper = varied((lower, upper))
    return lax.fori_loop(lower, upper, _varying(step), varied(first), unroll=unroll)


def while_loop(unfinished: Callable[[T], Array], step: Callable[[T], T], first: T) -> T:
    return lax.while_loop(unfinished, _varying(step), varied(first))


def at_most(steps: int, unfinished: Callable[[T], Array], step: Callable[[T], T], first: T) -> T:
    """A `while_loop` that ends within `steps`. An accelerator takes all, so a step must leave the end alone."""
    on_cpu = compilation.current().on_cpu
    # So that both branches share one trace of it.
    step = jax.jit(step) if on_cpu is None else step
    cpu = functools.partial(while_loop, unfinished, step)
    default = functools.partial(fori_loop, 0, steps, lambda _, state: step(state))
    if on_cpu is None:
        return lax.platform_dependent(varied(first), cpu=cpu, default=default)
    return (cpu if on_cpu else default)(first)
