"""Evaluate a jaxpr with a rule of one's own for each operation."""

import functools
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

Value = TypeVar("Value")

# The operations that are inlined, and the parameter that holds their jaxpr.
JIT_ONLY = {"jit": "jaxpr"}
CUSTOM_CALLS = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
CALLS = JIT_ONLY | CUSTOM_CALLS

# Each reduction, and the operation that it repeats.
REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}

# fmt: off
UNARY = {
    "abs", "ceil", "conj", "convert_element_type", "copy", "cos", "cosh", "erf", "exp", "exp2",
    "expm1", "floor", "imag", "integer_pow", "is_finite", "log", "log1p", "logistic", "neg", "not",
    "real", "round", "rsqrt", "sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "tan",
    "tanh",
}
BINARY = {
    "add", "and", "atan2", "complex", "div", "eq", "ge", "gt", "le", "lt", "max", "min", "mul",
    "ne", "or", "pow", "rem", "shift_right_logical", "sub", "xor",
}
# Each entry of the output comes from a few entries of the inputs.
SIMPLE = UNARY | BINARY | {
    "add_any", "broadcast_in_dim", "clamp", "concatenate", "dynamic_slice", "dynamic_update_slice",
    "gather", "iota", "pad", "reshape", "rev", "select_n", "slice", "split", "squeeze", "stack",
    "transpose", "unstack",
}
# These become plain XLA operations, which call no library and no Python.
ARRAY_OPERATIONS = SIMPLE | set(REDUCTIONS) | {
    "argmax", "argmin", "bitcast_convert_type", "cumsum", "dot_general", "nextafter",
    "platform_index", "scatter", "scatter-add", "shift_left", "sort",
}
FACTORISATIONS = {"cholesky", "eigh", "geqrf", "lu", "svd", "triangular_solve"}
# fmt: on


def evaluate(
    closed: Any,
    inputs: Sequence[Value],
    constant: Callable[[Any], Value],  # wraps an array that depends on no input
    apply: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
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
    test_consts, consts, start = while_operands(eqn, inputs)
    return lax.while_loop(
        lambda carry: run(params["cond_jaxpr"], *test_consts, *carry)[0],
        lambda carry: run(params["body_jaxpr"], *consts, *carry),
        start,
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
    first = whole - carried
    return list(inputs[:first]), list(inputs[first:whole]), list(inputs[whole:])


def while_operands(eqn: JaxprEqn, inputs: Sequence[Value]) -> tuple[list[Value], ...]:
    """The constants of the test, those of the body, and the carry."""
    middle = eqn.params["cond_nconsts"]
    end = middle + eqn.params["body_nconsts"]
    return list(inputs[:middle]), list(inputs[middle:end]), list(inputs[end:])


def operations(jaxpr: Any, whole: Container[str]) -> Iterator[JaxprEqn]:
    """The innermost equations, at any depth. Those that are named in `whole` are not opened."""
    for eqn in jaxpr.eqns:
        bodies = [] if eqn.primitive.name in whole else list(jaxprs_in_params(eqn.params))
        if not bodies:
            yield eqn
        for body in bodies:
            yield from operations(body, whole)


def always_returns(jaxpr: Any) -> bool:
    """Whether it is known that no input can make the jaxpr hang, raise or reach the host."""
    known = ARRAY_OPERATIONS | FACTORISATIONS
    return all(eqn.primitive.name in known for eqn in operations(jaxpr, whole={"while"}))


def with_constants_as_inputs(closed: Any) -> Any:
    """The jaxpr with its constants as its first inputs, so that it keeps no tracer alive."""
    evaluated = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
    return jax.make_jaxpr(evaluated)(closed.consts, *closed.in_avals)


def pruned(closed: Any) -> Any:
    """The jaxpr without what its outputs do not need, even inside its branches."""
    jaxpr, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=True)
    return ClosedJaxpr(jaxpr, closed.consts)


def can_trace(fn: Callable, *arguments: Any) -> bool:
    """Whether JAX has the derivatives that `fn` asks for. It raises one of these errors if not."""
    try:
        jax.eval_shape(fn, *arguments)
    except (TypeError, NotImplementedError, ValueError):
        return False
    return True


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def input_types(eqn: JaxprEqn) -> list[Any]:
    return [var.aval for var in eqn.invars]


def output_types(eqn: JaxprEqn) -> list[Any]:
    return [var.aval for var in eqn.outvars]
