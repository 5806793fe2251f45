"""The rounding error that a function's own operations add to its value."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from jaxfilter._arrays import finite_or_zero
from jaxfilter._tracing.function import Function
from jaxfilter._tracing.primitives import CHECKPOINT, JIT
from jaxfilter._tracing.walker import bind, evaluate

_ROUNDED = {"add", "sub", "mul", "div", "dot_general", "reduce_sum", "integer_pow", "pow", "sqrt"}
_ROUNDED |= {"exp", "log", "log2", "sin", "cos", "cosh", "tanh", "logistic", "erf"}


def inner_error(function: Function, x: Float[Array, " n"]) -> Float[Array, " m"]:
    """The first-order effect of one rounding in each operation, such as the sum in log(1 + x)."""
    if not function.forward_in_data:
        return jnp.zeros(function.size, x.dtype)

    def perturbed(amount: Array) -> Array:
        weights = _weights()

        def apply(eqn: JaxprEqn, *inputs: Any) -> list[Any]:
            outputs = bind(eqn, *inputs)
            if eqn.primitive.name in _ROUNDED and jnp.issubdtype(outputs[0].dtype, jnp.inexact):
                error = amount * next(weights) * float(jnp.finfo(outputs[0].dtype).eps)
                return [outputs[0] * (1 + error).astype(outputs[0].dtype)]
            return outputs

        return evaluate(function.jaxpr, [*function.data, x], apply, calls=JIT | CHECKPOINT)[0]

    zero = jnp.zeros((), x.dtype)
    return finite_or_zero(jnp.abs(jax.jvp(perturbed, (zero,), (zero + 1,))[1]))


def _weights() -> Iterator[float]:
    """Of mixed signs and sizes, so that the errors neither all add up nor cancel."""
    for k in itertools.count(1):
        yield math.copysign(0.5 + k * math.sqrt(2) % 1 / 2, k * math.sqrt(3) % 1 - 0.5)
