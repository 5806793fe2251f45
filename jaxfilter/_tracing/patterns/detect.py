"""Find a Jacobian's pattern by following the tangent through the jaxpr of the function's JVP.

In a JVP the custom rules have been applied, and whatever touches the tangent is linear in it.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.interpreters.partial_eval import dce_jaxpr
from scipy.sparse import csr_array

from jaxfilter._tracing.patterns.algebra import (
    Algebra,
    Patterns,
    TooDense,
    entries_in,
    identity,
    split,
    stacked,
    width_of,
)
from jaxfilter._tracing.patterns.loops import through_scan, through_while
from jaxfilter._tracing.patterns.rules import RULES, dense
from jaxfilter._tracing.patterns.values import (
    Source,
    Value,
    array_of,
    constant,
    is_array,
    is_index,
    live_places,
    trace,
)
from jaxfilter._tracing.primitives import CALLS, EQUINOX, name_of
from jaxfilter._tracing.walker import bind, evaluate, input_types, output_types

_LARGEST_CONSTANT = 2**27  # elements; anything larger is not evaluated, and counts as unknown

_WORDS = {
    "a matrix product": ("dot_general", "bcoo_dot_general", "bcsr_dot_general"),
    "a linear solve": ("custom_linear_solve", "triangular_solve", "tridiagonal_solve"),
    "a function with a `custom_vjp`": ("custom_lin",),
    "a loop": ("scan", "while"),
    "a convolution": ("conv_general_dilated",),
    "a cumulative sum": ("cumsum",),
    "a Fourier transform": ("fft",),
    "indexing": ("gather", "dynamic_slice"),
    "an indexed update": ("scatter", "scatter-add", "dynamic_update_slice"),
    "a value, such as a sum, that is broadcast to many elements": (
        "broadcast_in_dim", "add", "add_any", "sub", "mul", "div",
    ),
}  # fmt: skip
_UNKNOWN_INDICES = (
    ". Some indices are not known at trace time, so they might point anywhere: if they are fixed, "
    "close over the index arrays in place of passing them in `args`"
)


class Detected(NamedTuple):
    pattern: csr_array  # boolean, with sorted indices
    cause: str  # the operation that added the most entries, in words for an error message


def jacobian_pattern(
    fn: Callable, x: jax.ShapeDtypeStruct, *unknown: Any, most_entries: int
) -> Detected:
    """The entries of the Jacobian of `fn(x, *unknown)` that can be nonzero, for any arguments.

    Only concrete values that `fn` closes over shape the pattern. Raises `TooDense` if it has more
    than `most_entries` entries, or if a value on the way to it has several times as many.
    """

    def derivative(tangent: jax.Array, x: jax.Array, *unknown: Any) -> jax.Array:
        return jax.jvp(lambda x: fn(x, *unknown), (x,), (tangent,))[1]

    closed, analysis = trace(derivative, x, x, *unknown), Analysis(most_entries)
    tangent = Value(x.shape, identity(x.size))
    others = [Value(aval.shape) for aval in closed.in_avals[1:]]
    pattern = stacked(analysis.run(closed, [tangent, *others]), x.size)
    if pattern.nnz > most_entries:
        raise TooDense(pattern.nnz, analysis.explain(analysis.cause))
    pattern.sort_indices()
    return Detected(pattern, analysis.explain(analysis.cause))


@dataclasses.dataclass
class Analysis(Algebra):
    """Runs jaxprs on patterns, and remembers which operation added the most entries."""

    cause: str = "many small operations"
    most_added: int = 0
    advice: str = _UNKNOWN_INDICES

    def explain(self, cause: str) -> str:
        return cause + (self.advice if self.met_unknown_indices else "")

    def run(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        return evaluate(closed, inputs, self.apply, constant, CALLS)

    def apply(self, eqn: JaxprEqn, *inputs: Value) -> list[Value]:
        name, operands = name_of(eqn), list(inputs)
        if name == "cond" and operands[0].is_known:
            return self.run(eqn.params["branches"][int(array_of(operands[0]))], operands[1:])

        outputs = [Value(getattr(aval, "shape", ())) for aval in output_types(eqn)]
        if any(v.pattern is not None for v in operands):
            for output, pattern in zip(outputs, self.patterns(eqn, operands, outputs), strict=True):
                output.pattern = pattern if pattern is not None and pattern.nnz else None
        elif not eqn.effects and all(map(is_array, input_types(eqn) + output_types(eqn))):
            is_small = all(v.size <= _LARGEST_CONSTANT for v in outputs)
            for output in outputs:
                output.is_known = is_small and all(v.is_known for v in operands)
                output.source = Source(eqn, operands, outputs)
        if name == "scan" and not eqn.effects and not all(v.is_known for v in operands):
            return self.with_known_indices(eqn, operands, outputs)
        return outputs

    def with_known_indices(
        self, eqn: JaxprEqn, operands: list[Value], outputs: list[Value]
    ) -> list[Value]:
        """A loop saves indices for the backward pass. They are known if constants decide them."""
        for place in [place for place, aval in enumerate(output_types(eqn)) if is_index(aval)]:
            closed = jax.make_jaxpr(functools.partial(bind, eqn))(*input_types(eqn))
            part, used = dce_jaxpr(closed.jaxpr, [v is outputs[place] for v in outputs])
            needed = list(itertools.compress(operands, used))
            if all(v.is_known for v in needed):
                (outputs[place],) = self.run(ClosedJaxpr(part, closed.consts), needed)
        return outputs

    def patterns(self, eqn: JaxprEqn, operands: list[Value], outputs: list[Value]) -> Patterns:
        name, sizes = name_of(eqn), [v.size for v in outputs]
        mutable = [v for v, t in zip(operands, input_types(eqn), strict=True) if not is_array(t)]
        rule = None if mutable else RULES.get(name) or _RULES_WITH_BODIES.get(name)
        try:
            self.check(0, max(sizes, default=0))
            patterns = rule(self, eqn, *operands) if rule else dense(self, sizes, operands)
            for reference in mutable:  # anything may have been written to it
                (reference.pattern,) = dense(self, [reference.size], operands)
        except TooDense as error:
            cause = error.cause or self.explain(_in_words(name, rule is not None))
            raise TooDense(error.entries, cause) from None
        added = entries_in(patterns) - entries_in([v.pattern for v in operands])
        if added > self.most_added and name != "cond":
            self.most_added, self.cause = added, _in_words(name, rule is not None)
        return patterns


def _in_words(name: str, has_rule: bool) -> str:
    plain = f"the operation `{name}`" + ("" if has_rule else ", whose sparsity is not known")
    return next((words for words, names in _WORDS.items() if name in names), plain)


def _cond(analysis: Analysis, eqn: JaxprEqn, _: Value, *operands: Value) -> Patterns:
    results = [analysis.run(branch, operands) for branch in eqn.params["branches"]]
    return [analysis.union(v.pattern for v in values) for values in zip(*results, strict=True)]


def _linear_solve(analysis: Analysis, eqn: JaxprEqn, *operands: Value) -> Patterns:
    """Follow the solver. Its pivots are unknown indices, but no advice about them would help."""
    lengths, inner = eqn.params["const_lengths"], Analysis(analysis.most_entries)
    first = lengths.matvec + lengths.vecmat
    inputs = operands[first : first + lengths.solve] + operands[sum(lengths) :]
    try:
        return [v.pattern for v in inner.run(eqn.params["jaxprs"].solve, inputs)]
    except TooDense as error:
        raise TooDense(error.entries) from None


def _implementation(analysis: Analysis, eqn: JaxprEqn, *operands: Value) -> Patterns:
    """Follow an operation that a library has defined by a plain JAX function."""

    def implementation(*arrays: Any) -> Any:
        return eqn.primitive.impl(*arrays, **eqn.params)

    return [v.pattern for v in analysis.run(trace(implementation, *input_types(eqn)), operands)]


def _custom_vjp(analysis: Analysis, eqn: JaxprEqn, *operands: Value) -> Patterns:
    """Only the transpose of this operation can be traced, so transpose the pattern of that."""
    live, types = live_places(operands), output_types(eqn)
    floats = [place for place, aval in enumerate(types) if aval.dtype != jax.dtypes.float0]

    # The rule may branch in Python on a flag that it saved.
    scalars = {i: array_of(v) for i, v in enumerate(operands) if v.is_known and not v.shape}
    flags = {place: bool(array) for place, array in scalars.items() if array.dtype == bool}

    def transposed(cotangents: list[Any], arrays: list[Any]) -> Any:
        def linear(*tangents: Any) -> list[jax.Array]:
            given = flags | dict(zip(live, tangents, strict=True))
            outputs = bind(eqn, *(given.get(place, array) for place, array in enumerate(arrays)))
            return [outputs[place] for place in floats]

        return jax.linear_transpose(linear, *(arrays[place] for place in live))(cotangents)

    sizes = [aval.size if place in floats else 0 for place, aval in enumerate(types)]
    try:
        closed = trace(transposed, [types[place] for place in floats], input_types(eqn))
    except (TypeError, ValueError):  # the rule needs more of its residuals to be concrete
        return dense(analysis, sizes, operands)
    seeds = split(identity(sum(sizes)), sizes)
    inputs = [Value(types[place].shape, seeds[place]) for place in floats]
    inputs += [v if v.pattern is None else Value(v.shape) for v in operands]
    local = stacked(analysis.run(closed, inputs), sum(sizes)).T.tocsr()
    tangents = stacked([operands[place] for place in live], width_of(operands))
    return split(analysis.product(local, tangents), sizes)


_RULES_WITH_BODIES: dict[str, Callable[..., Patterns]] = {
    "cond": _cond,
    "while": through_while,
    "scan": through_scan,
    "custom_linear_solve": _linear_solve,
    "custom_lin": _custom_vjp,
    **dict.fromkeys(EQUINOX, _implementation),
}
