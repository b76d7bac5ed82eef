"""Taylor-mode automatic differentiation of a JAX function of the distance, just to the right of 0.

The function's jaxpr is run on series in long decimal arithmetic. Unlike nested `jax.grad`, that is quadratic in
the order, sees through sin(r) / r and `where(r == 0, ...)`, and tells a zero coefficient from a small one.
"""

import decimal
import functools
import math
import operator
import random
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jdpp._base.versions import enable_x64
from jdpp.flat._series import NotAnalyticError, Series

# Spare terms, since a removable singularity uses some up.
SPARE_TAYLOR_TERMS = 24

_MOVES_ENTRIES = {
    *("broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "dynamic_update_slice", "gather", "pad"),
    *("reshape", "rev", "select_n", "slice", "split", "squeeze", "stack", "transpose", "unstack"),
}


def _integral(value: Callable[[Any], float], derivative: Callable[[Series], Series]) -> Callable[[Series], Series]:
    return lambda u: u.chain(Decimal(value(u.at_zero)), derivative(u))


_HALF = Decimal("0.5")
_ERF_SLOPE = Decimal(2 / math.sqrt(math.pi))
_RULES: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "div": lambda u, v: u * v**-1,
    "square": lambda u: u * u,
    "sqrt": lambda u: u**_HALF,
    "rsqrt": lambda u: u**-_HALF,
    "pow": lambda u, v: u**v.at_zero if v.is_constant else (v * u.log()).exp(),
    "exp": Series.exp,
    "exp2": lambda u: (u * Decimal(2).ln()).exp(),
    "expm1": lambda u: u.exp() - 1,
    "log": Series.log,
    "log2": lambda u: u.log() * Decimal(2).ln() ** -1,
    "log1p": lambda u: (u + 1).log(),
    "logistic": lambda u: ((-u).exp() + 1) ** -1,
    "sin": lambda u: u.sine_and_cosine()[0],
    "cos": lambda u: u.sine_and_cosine()[1],
    "tan": lambda u: u.sine_and_cosine()[0] * u.sine_and_cosine()[1] ** -1,
    "sinh": lambda u: (u.exp() - (-u).exp()) * _HALF,
    "cosh": lambda u: (u.exp() + (-u).exp()) * _HALF,
    "tanh": lambda u: ((u * 2).exp() + 1) ** -1 * -2 + 1,
    "asin": _integral(math.asin, lambda u: (-u * u + 1) ** -_HALF),
    "acos": _integral(math.acos, lambda u: -((-u * u + 1) ** -_HALF)),
    "atan": _integral(math.atan, lambda u: (u * u + 1) ** -1),
    "asinh": _integral(math.asinh, lambda u: (u * u + 1) ** -_HALF),
    "atanh": _integral(math.atanh, lambda u: (-u * u + 1) ** -1),
    "erf": _integral(math.erf, lambda u: (-u * u).exp() * _ERF_SLOPE),
    "erfc": _integral(math.erfc, lambda u: (-u * u).exp() * -_ERF_SLOPE),
    "abs": lambda u: -u if u.sign < 0 else u,
    "sign": lambda u: u**0 * u.sign,
    "max": lambda u, v: v if (u - v).sign < 0 else u,
    "min": lambda u, v: v if (u - v).sign > 0 else u,
    "polynomial": lambda u, *coefficients: functools.reduce(lambda total, c: total * u + c, reversed(coefficients)),
    "real": lambda u: u,
    "stop_gradient": lambda u: u,
}
# JAX guards these against overflow with operations that have no series.
_WHOLE_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "hypot": lambda u, v: (u * u + v * v) ** _HALF,
    "ndtr": lambda u: _RULES["erfc"](u * -_HALF.sqrt()) * _HALF,
}
_COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}


def _entrywise(rule: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """A failure becomes a value, because it may sit in the branch that a `where` discards."""

    def apply(*entries: Any) -> Any:
        try:
            return next((entry for entry in entries if isinstance(entry, Exception)), None) or rule(*entries)
        except NotAnalyticError as failure:
            return failure

    return np.asarray(np.frompyfunc(apply, len(arrays), 1)(*arrays), object)


def _checked(entry: Series | Exception) -> Series:
    if isinstance(entry, Exception):
        raise entry
    return entry


class _Interpreter:
    """Floating-point arrays become object arrays of series. A nonzero `seed` jiggles the rounded constants."""

    def __init__(self, length: int, seed: int) -> None:
        self.length, self.seed = length, seed

    def constant(self, value: float) -> Series | Exception:
        if not math.isfinite(value):
            return NotAnalyticError(f"it meets the value {value}")
        mantissa = math.frexp(value)[0]
        # A short mantissa was typed exactly; one that fills a float32 was rounded to it.
        spacing = 0 if mantissa * 2**14 % 1 == 0 else 2**-23 if mantissa * 2**24 % 1 == 0 else 2**-52
        jiggle = random.Random(hash((value, self.seed))).uniform(-4, 4) * spacing if self.seed else 0
        return Series.constant(Decimal(value) * (1 + Decimal(jiggle)), self.length)

    def lift(self, value: Any) -> np.ndarray:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise NotImplementedError("complex arithmetic")
        return _entrywise(self.constant, array.astype(float)) if array.dtype.kind == "f" else array

    def run(self, program: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = getattr(program, "jaxpr", program)
        values = dict(zip(jaxpr.constvars, map(self.lift, getattr(program, "consts", ())), strict=True))
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> np.ndarray:
            return self.lift(atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self.apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def apply(self, equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        name, options = equation.primitive.name, equation.params
        if name == "cond":
            return self.run(options["branches"][int(inputs[0])], inputs[1:])
        if options.get("name") == "sinc":
            # Newer JAX evaluates it by a minimax polynomial, whose coefficients are not Taylor's.
            angles = _entrywise(operator.mul, *inputs, self.lift(math.pi))
            return [_entrywise(_RULES["div"], _entrywise(_RULES["sin"], angles), angles)]
        if options.get("name") in _WHOLE_FUNCTIONS:
            return [
                _entrywise(
                    _WHOLE_FUNCTIONS[options["name"]],
                    *(x if x.dtype == object else self.lift(x.astype(float)) for x in inputs),
                )
            ]
        if name != "scan" and (inner := options.get("jaxpr", options.get("call_jaxpr"))) is not None:
            return self.run(inner, inputs)
        if not any(array.dtype == object for array in inputs):
            return [self.lift(result) for result in _bind(equation, inputs)]
        if name in _RULES:
            floats = [array if array.dtype == object else self.lift(array.astype(float)) for array in inputs]
            return [_entrywise(_RULES[name], *floats)]
        if name in _COMPARISONS:
            signs = np.vectorize(lambda entry: _checked(entry).sign, [int])(_entrywise(operator.sub, *inputs))
            return [np.asarray(_COMPARISONS[name](signs, 0))]
        if name == "integer_pow":
            return [_entrywise(lambda u: u ** options["y"], *inputs)]
        if name == "convert_element_type" and np.dtype(options["new_dtype"]).kind == "f":
            return inputs
        if name == "reduce_sum":
            return [np.asarray(np.sum(_entrywise(_checked, *inputs), tuple(options["axes"])), object)]
        if name == "dot_general" and not options["dimension_numbers"][1][0]:
            left, right = (np.vectorize(_checked, [object])(array) for array in inputs)
            return [np.asarray(np.tensordot(left, right, options["dimension_numbers"][0]), object)]
        return _moved(equation, inputs) if name in _MOVES_ENTRIES else self.on_constants(equation, inputs)

    def on_constants(self, equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        """Any other operation, such as the Γ(ν) of a normalisation, as long as it does not involve r."""

        def lower(entry: Series | Exception) -> float:
            if not _checked(entry).is_constant:
                raise NotImplementedError(f"the operation '{equation.primitive.name}'")
            return float(_checked(entry).at_zero)

        floats = [
            np.vectorize(lower, [atom.aval.dtype])(array) if array.dtype == object else array
            for atom, array in zip(equation.invars, inputs, strict=True)
        ]
        return [self.lift(result) for result in _bind(equation, floats)]


def _bind(equation: Any, inputs: Sequence[np.ndarray]) -> Sequence[Any]:
    results = equation.primitive.bind(*inputs, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _moved(equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """An operation that only rearranges entries, applied to their positions."""
    entries: list[Any] = []
    positions = []
    for array in inputs:
        if array.dtype == object:
            positions.append(len(entries) + np.arange(array.size).reshape(array.shape))
            entries.extend(array.flat)
        else:
            positions.append(array)
    return [np.asarray(np.array(entries, object)[np.asarray(moved)], object) for moved in _bind(equation, positions)]


def precision(order: int) -> Any:
    """A decimal context in which Hankel determinants of the coefficients up to `order` keep many digits."""
    return decimal.localcontext(decimal.Context(prec=60 + order))


def significant(versions: np.ndarray) -> Decimal:
    """The first version of a number, or zero if the others show that rounded constants can explain it."""
    return versions[0] if abs(versions[0]) > 16 * max(abs(v - versions[0]) for v in versions) else Decimal(0)


def _traced(f: Callable[[Any], Any]) -> Any:
    return jax.make_jaxpr(lambda r: jax.numpy.asarray(f(r), float).reshape(()))(np.float64(0))


@functools.lru_cache(maxsize=64)
def expansions(f: Callable[[Any], Any], order: int) -> np.ndarray:
    """(3, order + 1) Taylor coefficients of f: as written, and twice with its rounded constants jiggled.

    Raises `NotAnalyticError`, or `NotImplementedError` with the operation that has no rule.
    """
    with jax.core.eval_context(), enable_x64(True), precision(order):
        program = _traced(f)
        if "scan" in str(program):
            # Without jit, loops of a fixed length unroll.
            with jax.disable_jit():
                program = _traced(f)
        if any(isinstance(constant, jax.core.Tracer) for constant in program.consts):
            raise NotImplementedError("a traced value that it closes over")
        distance = np.asarray(Series(1, Series.constant(1, order + SPARE_TAYLOR_TERMS).terms), object)
        runs = []
        for seed in range(3):
            # Fewer digits in the later runs expose the rounding of the arithmetic itself.
            with precision(order - 4 * seed):
                runs.append(_checked(_Interpreter(order + SPARE_TAYLOR_TERMS, seed).run(program, [distance])[0].item()))
        low = min(0, *(series.low for series in runs))
        table = np.array([series.between(low, order + 1) for series in runs])
        if any(map(significant, table.T[:-low])) or runs[0].high <= order:
            raise NotAnalyticError("it has a pole")
        value, limit = float(np.reshape(f(jax.numpy.zeros(())), ())), float(table[0, -low])
        if abs(value - limit) > 1e-6 * abs(limit):
            raise NotAnalyticError(f"it jumps from {value:g} to {limit:g}")
        return table[:, -low:]
