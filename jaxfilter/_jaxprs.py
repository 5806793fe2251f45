"""Evaluate a jaxpr with a rule of one's own for each operation."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array

Value = TypeVar("Value")

# The operations that are inlined, and the parameter that holds their jaxpr.
JIT_ONLY = {"jit": "jaxpr"}
CALLS = {**JIT_ONLY, "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}

# Each reduction, and the operation that it repeats.
REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}

Constant = Callable[[Any], Value]  # wraps an array that depends on no input
Rule = Callable[[JaxprEqn, list[Value]], Sequence[Value]]


def evaluate(
    closed: Any,
    inputs: Sequence[Value],
    constant: Constant[Value],
    apply: Rule[Value],
    calls: dict[str, str] = CALLS,
) -> list[Value]:
    """Run a closed jaxpr with its `calls` inlined. By default that drops custom derivatives."""
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, map(constant, closed.consts), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Any) -> Value:
        return constant(var.val) if isinstance(var, Literal) else known[var]

    for eqn in jaxpr.eqns:
        operands = [read(var) for var in eqn.invars]
        with eqn.ctx.manager:
            if eqn.primitive.name in calls:
                callee = eqn.params[calls[eqn.primitive.name]]
                outputs = evaluate(callee, operands, constant, apply, calls)
            else:
                outputs = list(apply(eqn, operands))
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def bind(eqn: JaxprEqn, *arrays: Any) -> list[Array]:
    """Apply an equation's operation, as it stands, to other arrays."""
    out = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params))
    return out if eqn.primitive.multiple_results else [out]


def has_bodies(eqn: JaxprEqn) -> bool:
    """Whether the equation is a loop or a branch that `with_bodies` can apply."""
    if eqn.primitive.name == "while":  # `vmap` gives it a test for each lane
        return eqn.params["cond_jaxpr"].out_avals[0].shape == ()
    return eqn.primitive.name in ("cond", "scan") and eqn.params.get("branches_platforms") is None


def with_bodies(eqn: JaxprEqn, inputs: list[Any], run: Callable[..., list[Array]]) -> list[Array]:
    """Apply a loop or a branch, evaluating each of its jaxprs by `run(jaxpr, *arrays)`."""
    params = eqn.params
    if eqn.primitive.name == "cond":
        branches = [functools.partial(run, branch) for branch in params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    if eqn.primitive.name == "scan":
        return rescan(eqn, inputs, functools.partial(run, params["jaxpr"]))
    middle = params["cond_nconsts"]
    end = middle + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: run(params["cond_jaxpr"], *inputs[:middle], *carry)[0],
        lambda carry: run(params["body_jaxpr"], *inputs[middle:end], *carry),
        inputs[end:],
    )


def rescan(eqn: JaxprEqn, inputs: Sequence[Any], body: Callable[..., list[Array]]) -> list[Array]:
    """Run a `scan` equation with another body, which takes and returns what its jaxpr does."""
    consts, carry, sliced = scan_operands(eqn, inputs)

    def step(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = body(*consts, *carry, *slices)
        return outputs[: len(carry)], outputs[len(carry) :]

    carry, stacked = lax.scan(step, carry, sliced, eqn.params["length"], eqn.params["reverse"])
    return [*carry, *stacked]


def scan_operands(eqn: JaxprEqn, inputs: Sequence[Value]) -> tuple[list[Value], ...]:
    """The constants, the carry and the sliced operands, told apart by their ranks."""
    body = eqn.params["jaxpr"].jaxpr

    def same_rank(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    whole, carried = same_rank(eqn.invars, body.invars), same_rank(eqn.outvars, body.outvars)
    return (
        list(inputs[: whole - carried]),
        list(inputs[whole - carried : whole]),
        list(inputs[whole:]),
    )


def input_types(eqn: JaxprEqn) -> list[Any]:
    return [var.aval for var in eqn.invars]


def output_types(eqn: JaxprEqn) -> list[Any]:
    return [var.aval for var in eqn.outvars]
