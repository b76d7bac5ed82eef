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
    if compilation.current().on_cpu:
        return cpu(*arguments)

    def on_cpu(*arguments: Any) -> T:
        with compilation.changed(on_cpu=True):
            return cpu(*arguments)

    return lax.platform_dependent(*arguments, cpu=_varying(on_cpu), default=_varying(default))


def cond(flag: Array, if_true: Callable[..., T], if_false: Callable[..., T], *arguments: Any) -> T:
    return lax.cond(flag, _varying(if_true), _varying(if_false), *arguments)


def switch(index: Array, branches: Sequence[Callable[..., T]], *arguments: Any) -> T:
    return lax.switch(index, list(map(_varying, branches)), *arguments)


def scan(step: Callable[[T, Any], tuple[T, Any]], first: T, xs: Any = None, **options: Any) -> tuple[T, Any]:
    return lax.scan(_varying(step), varied(first), xs, **options)


def fori_loop(lower: Any, upper: Any, step: Callable[[Array, T], T], first: T) -> T:
    if not (isinstance(lower, int) and isinstance(upper, int)):
        lower, upper = varied((lower, upper))
    return lax.fori_loop(lower, upper, _varying(step), varied(first))


def while_loop(unfinished: Callable[[T], Array], step: Callable[[T], T], first: T, *, stride: int = 1) -> T:
    """An accelerator takes `stride` steps between two tests, so a step must then leave a finished state alone."""
    if stride == 1 or compilation.current().on_cpu:
        return lax.while_loop(unfinished, _varying(step), varied(first))
    step = jax.jit(step)
    several = functools.partial(fori_loop, 0, stride, lambda _, state: step(state))
    cpu, default = (functools.partial(while_loop, unfinished, body) for body in (step, several))
    return lax.platform_dependent(varied(first), cpu=cpu, default=default)


def at_most(steps: int, unfinished: Callable[[T], Array], step: Callable[[T], T], first: T) -> T:
    """A `while_loop` that ends within `steps`. An accelerator takes all, so a step must leave the end alone."""
    if compilation.current().on_cpu:
        return while_loop(unfinished, step, first)
    step = jax.jit(step)
    everything = functools.partial(fori_loop, 0, steps, lambda _, state: step(state))
    return lax.platform_dependent(
        varied(first), cpu=functools.partial(while_loop, unfinished, step), default=everything
    )
