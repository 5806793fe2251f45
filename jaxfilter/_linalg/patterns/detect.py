"""Find a Jacobian's pattern by following the tangent through the jaxpr of the function's JVP.

In a JVP the custom rules have been applied, and whatever touches the tangent is linear in it.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from scipy import sparse
from scipy.sparse import csr_array

from jaxfilter._jaxprs import (
    CALLS,
    bind,
    evaluate,
    input_types,
    operations,
    output_types,
    scan_operands,
    while_operands,
)
from jaxfilter._linalg.patterns.rules import (
    RULES,
    Algebra,
    Patterns,
    TooDense,
    dense,
    ones_at,
    stacked,
    width_of,
)
from jaxfilter._linalg.patterns.values import Source, Value, array_of, constant, numbered

__all__ = ["Detected", "TooDense", "jacobian_pattern"]

LARGEST_CONSTANT = 2**27  # elements; anything larger is not evaluated, and counts as unknown
MOST_UNROLLED = 100_000  # operations, in a loop that is followed step by step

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
_LONG_LOOP = (
    ". A loop that is too long to follow step by step has indices that change with the step: scan "
    "over the slices themselves, or use `jax.vmap`"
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

    closed, analysis = _trace(derivative, x, x, *unknown), _Analysis(most_entries)
    tangent = Value(x.shape, _identity(x.size))
    others = [Value(aval.shape) for aval in closed.in_avals[1:]]
    pattern = stacked(analysis.run(closed, [tangent, *others]), x.size)
    if pattern.nnz > most_entries:
        raise TooDense(pattern.nnz, analysis.explain(analysis.cause))
    pattern.sort_indices()
    return Detected(pattern, analysis.explain(analysis.cause))


def _trace(fn: Callable, *arguments: Any) -> ClosedJaxpr:
    """A jaxpr without dead code, which might be dense though the result is not."""
    closed = jax.make_jaxpr(fn)(*arguments)
    live, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    return ClosedJaxpr(live, closed.consts)


@dataclasses.dataclass
class _Analysis(Algebra):
    """Runs jaxprs on patterns, and remembers which operation added the most entries."""

    cause: str = "many small operations"
    most_added: int = 0
    advice: str = _UNKNOWN_INDICES

    def explain(self, cause: str) -> str:
        return cause + (self.advice if self.met_unknown_indices else "")

    def run(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        return evaluate(closed, inputs, constant, self.apply, CALLS | {"closed_call": "call_jaxpr"})

    def apply(self, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
        name = eqn.primitive.name
        if name in ("checkpoint", "remat2"):
            body = eqn.params["jaxpr"]
            return self.run(
                body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ()), operands
            )
        if name == "cond" and operands[0].is_known:
            return self.run(eqn.params["branches"][int(array_of(operands[0]))], operands[1:])

        outputs = [Value(getattr(aval, "shape", ())) for aval in output_types(eqn)]
        if any(v.pattern is not None for v in operands):
            for output, pattern in zip(outputs, self.patterns(eqn, operands, outputs), strict=True):
                output.pattern = pattern if pattern is not None and pattern.nnz else None
        elif not eqn.effects and all(map(_is_array, input_types(eqn) + output_types(eqn))):
            is_small = all(v.size <= LARGEST_CONSTANT for v in outputs)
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
        for place in [place for place, aval in enumerate(output_types(eqn)) if _is_index(aval)]:
            closed = jax.make_jaxpr(functools.partial(bind, eqn))(*input_types(eqn))
            part, used = dce_jaxpr(closed.jaxpr, [v is outputs[place] for v in outputs])
            needed = list(itertools.compress(operands, used))
            if all(v.is_known for v in needed):
                (outputs[place],) = self.run(ClosedJaxpr(part, closed.consts), needed)
        return outputs

    def patterns(self, eqn: JaxprEqn, operands: list[Value], outputs: list[Value]) -> Patterns:
        name, sizes = eqn.primitive.name, [v.size for v in outputs]
        mutable = [v for v, t in zip(operands, input_types(eqn), strict=True) if not _is_array(t)]
        rule = None if mutable else RULES.get(name) or _RULES_WITH_BODIES.get(name)
        try:
            self.check(0, max(sizes, default=0))
            patterns = rule(self, eqn, *operands) if rule else dense(self, sizes, operands)
            for reference in mutable:  # anything may have been written to it
                (reference.pattern,) = dense(self, [reference.size], operands)
        except TooDense as error:
            cause = error.cause or self.explain(_in_words(name, rule is not None))
            raise TooDense(error.entries, cause) from None
        added = _entries(patterns) - _entries([v.pattern for v in operands])
        if added > self.most_added and name != "cond":
            self.most_added, self.cause = added, _in_words(name, rule is not None)
        return patterns


def _in_words(name: str, has_rule: bool) -> str:
    plain = f"the operation `{name}`" + ("" if has_rule else ", whose sparsity is not known")
    return next((words for words, names in _WORDS.items() if name in names), plain)


def _is_array(aval: Any) -> bool:
    return isinstance(aval, jax.core.ShapedArray)


def _is_index(aval: Any) -> bool:
    return _is_array(aval) and getattr(aval.dtype, "kind", "") in ("b", "i", "u")


def _size(eqn: JaxprEqn) -> int:
    return sum(aval.size for aval in output_types(eqn) if _is_array(aval))


def _entries(patterns: Patterns) -> int:
    return sum(pattern.nnz for pattern in patterns if pattern is not None)


def _identity(size: int) -> csr_array:
    return sparse.eye_array(size, dtype=bool, format="csr")


def _vstack(*blocks: csr_array) -> csr_array:
    return sparse.vstack(blocks, format="csr")


def _split(pattern: csr_array, sizes: Sequence[int]) -> Patterns:
    return [pattern[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def _live(values: Sequence[Value], first: int = 0) -> list[int]:
    """The places of the values that depend on an unknown, counted from `first`."""
    return [place for place, v in enumerate(values, first) if v.pattern is not None]


def _cond(analysis: _Analysis, eqn: JaxprEqn, _: Value, *operands: Value) -> Patterns:
    results = [analysis.run(branch, operands) for branch in eqn.params["branches"]]
    return [analysis.union(v.pattern for v in values) for values in zip(*results, strict=True)]


def _linear_solve(analysis: _Analysis, eqn: JaxprEqn, *operands: Value) -> Patterns:
    """Follow the solver. Its pivots are unknown indices, but no advice about them would help."""
    lengths, inner = eqn.params["const_lengths"], _Analysis(analysis.most_entries)
    first = lengths.matvec + lengths.vecmat
    inputs = operands[first : first + lengths.solve] + operands[sum(lengths) :]
    try:
        return [v.pattern for v in inner.run(eqn.params["jaxprs"].solve, inputs)]
    except TooDense as error:
        raise TooDense(error.entries) from None


def _implementation(analysis: _Analysis, eqn: JaxprEqn, *operands: Value) -> Patterns:
    """Follow an operation that a library has defined by a plain JAX function."""

    def implementation(*arrays: Any) -> Any:
        return eqn.primitive.impl(*arrays, **eqn.params)

    return [v.pattern for v in analysis.run(_trace(implementation, *input_types(eqn)), operands)]


def _custom_vjp(analysis: _Analysis, eqn: JaxprEqn, *operands: Value) -> Patterns:
    """Only the transpose of this operation can be traced, so transpose the pattern of that."""
    live, types = _live(operands), output_types(eqn)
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
        closed = _trace(transposed, [types[place] for place in floats], input_types(eqn))
    except (TypeError, ValueError):  # the rule needs more of its residuals to be concrete
        return dense(analysis, sizes, operands)
    seeds = _split(_identity(sum(sizes)), sizes)
    inputs = [Value(types[place].shape, seeds[place]) for place in floats]
    inputs += [v if v.pattern is None else Value(v.shape) for v in operands]
    local = stacked(analysis.run(closed, inputs), sum(sizes)).T.tocsr()
    tangents = stacked([operands[place] for place in live], width_of(operands))
    return _split(analysis.product(local, tangents), sizes)


class _Loop(NamedTuple):
    """A loop as a linear system: next state = A state + B inputs, outputs = C state + D inputs.

    The state is the part of the constants and the carry that depends on the unknowns.
    """

    A: csr_array
    B: csr_array
    C: csr_array
    D: csr_array
    start: csr_array  # the pattern of the first state
    inputs: csr_array  # the patterns of the inputs, step after step
    carried: list[int]  # the places in the carry that the state holds
    emitted: list[int]  # the size of each output of a step, or zero if it depends on no unknown


def _linearise(analysis: _Analysis, body: Any, length: int, *operands: list[Value]) -> _Loop:
    """Analyse the body for all steps at once, so with its carry and its slices unknown."""
    consts, carry, sliced = operands
    width, first, end = width_of(consts + carry + sliced), len(consts), len(consts + carry)
    const_seeds, fixed = _distinct(analysis, consts, 1, width)
    slice_seeds, inputs = _distinct(analysis, sliced, length, width)
    values = consts + [Value(v.shape) for v in carry] + [Value(v.shape[1:]) for v in sliced]

    carried, reached = None, _live(carry)
    while reached != carried:  # a carry may come to depend on the unknowns only after some steps
        carried = reached
        carry_seeds = _identity(sum(carry[place].size for place in carried))
        seeds = sparse.block_diag([const_seeds, carry_seeds, slice_seeds], format="csr", dtype=bool)
        varied = _live(consts) + [first + place for place in carried] + _live(sliced, end)
        for place, seed in zip(
            varied, _split(seeds, [values[p].size for p in varied]), strict=True
        ):
            values[place] = Value(values[place].shape, seed)
        outputs = analysis.run(body, values)
        reached = sorted({*carried, *_live(outputs[: len(carry)])})

    start = _vstack(fixed, stacked([carry[place] for place in reached], width))
    kept = sparse.eye_array(fixed.shape[0], seeds.shape[1], dtype=bool, format="csr")
    state = _vstack(kept, stacked([outputs[place] for place in reached], seeds.shape[1]))
    results, size = outputs[len(carry) :], start.shape[0]
    out = stacked([v for v in results if v.pattern is not None], seeds.shape[1])
    A, B, C, D = state[:, :size], state[:, size:], out[:, :size], out[:, size:]
    return _Loop(
        A, B, C, D, start, inputs, reached, [v.size * (v.pattern is not None) for v in results]
    )


def _distinct(
    algebra: Algebra, values: list[Value], length: int, width: int
) -> tuple[csr_array, csr_array]:
    """Group the elements that have equal patterns at every step, as a hidden layer's do.

    Returns the group of each element as a matrix, and the groups' patterns, step after step.
    """
    live = [v for v in values if v.pattern is not None]
    pattern, rows = stacked(live, width), _by_step([v.size for v in live], length)
    weights = np.random.default_rng(0).integers(2**64, size=width + length, dtype=np.uint64)
    hashes = weights[width:] @ (pattern @ weights[:width])[rows]
    _, firsts, groups = np.unique(hashes, return_index=True, return_inverse=True)
    return _identity(len(firsts))[groups], algebra.take(pattern, rows[:, firsts])


def _final_carry(loop: _Loop, state: csr_array, carry: list[Value]) -> Patterns:
    sizes = [carry[place].size for place in loop.carried]
    patterns = dict(
        zip(loop.carried, _split(state[state.shape[0] - sum(sizes) :], sizes), strict=True)
    )
    return [patterns.get(place) for place in range(len(carry))]


def _while(analysis: _Analysis, eqn: JaxprEqn, *operands: Value) -> Patterns:
    _, consts, carry = while_operands(eqn, operands)
    if not _live(consts + carry):
        return [None] * len(carry)
    loop = _linearise(analysis, eqn.params["body_jaxpr"], 1, consts, carry, [])
    reach = loop.A + _identity(loop.A.shape[0])
    _check_power(analysis, reach, reach.shape[0])
    while (farther := analysis.product(reach, reach)).nnz > reach.nnz:
        reach = farther
    return _final_carry(loop, analysis.product(reach, loop.start), carry)


def _scan(analysis: _Analysis, eqn: JaxprEqn, *operands: Value) -> Patterns:
    consts, carry, sliced = scan_operands(eqn, operands)
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    if length == 0:
        return [v.pattern for v in carry] + [None] * (len(eqn.outvars) - len(carry))
    if not carry:  # the steps are independent, so even indices that differ among them stay known
        axes = [None] * len(consts) + [0] * len(sliced)
        mapped = jax.vmap(jaxpr_as_fun(body), tuple(axes), axis_size=length)
        return [v.pattern for v in analysis.run(_trace(mapped, *input_types(eqn)), operands)]

    if _chooses_by_step(body, consts, carry, sliced):
        work = sum(1 + _size(inner) / 5000 for inner in operations(body.jaxpr, whole=()))
        if length * work <= MOST_UNROLLED:
            return _step_by_step(analysis, eqn, consts, carry, sliced)
        analysis.advice = _LONG_LOOP
    return _all_steps(
        analysis, eqn, _linearise(analysis, body, length, consts, carry, sliced), carry
    )


def _chooses_by_step(body: Any, *operands: list[Value]) -> bool:
    """Whether the tangent meets an index or a mask that is known, but differs among the steps."""
    fixed, by_step, unknown, tangent = range(4)
    consts, carry, sliced = operands
    choices: list[int] = []

    def kind(value: Value, if_known: int) -> int:
        return if_known if value.is_known else unknown if value.pattern is None else tangent

    def apply(eqn: JaxprEqn, kinds: list[int]) -> list[int]:
        if tangent in kinds:
            choices.extend(k for k, t in zip(kinds, input_types(eqn), strict=True) if _is_index(t))
        return [max(kinds, default=fixed)] * len(eqn.outvars)

    carried = zip(carry, body.out_avals, strict=False)
    kinds = [kind(v, fixed) for v in consts]
    kinds += [kind(v, by_step) if _is_index(aval) else tangent for v, aval in carried]
    evaluate(body, kinds + [kind(v, by_step) for v in sliced], lambda _: fixed, apply)
    return by_step in choices


def _step_by_step(analysis: _Analysis, eqn: JaxprEqn, *operands: list[Value]) -> Patterns:
    consts, carry, sliced = operands
    direction, emitted, entries = -1 if eqn.params["reverse"] else 1, [], 0
    for index in range(eqn.params["length"])[::direction]:
        slices = [_slice_at(value, index) for value in sliced]
        outputs = analysis.run(eqn.params["jaxpr"], consts + carry + slices)
        carry, results = outputs[: len(carry)], outputs[len(carry) :]
        emitted.append(results)
        entries += _entries([v.pattern for v in results])
        analysis.check(entries, len(emitted) * sum(v.size for v in results))
    columns = zip(*emitted[::direction], strict=True)
    return [v.pattern for v in carry] + [
        stacked(c, width_of(c)) if _live(c) else None for c in columns
    ]


def _slice_at(value: Value, index: int) -> Value:
    if value.is_known:
        with jax.core.eval_context():  # random keys stay JAX arrays
            return constant(array_of(value)[index])
    shape, size = value.shape[1:], math.prod(value.shape[1:])
    rows = slice(index * size, (index + 1) * size)
    return Value(shape, None if value.pattern is None else value.pattern[rows])


def _all_steps(algebra: Algebra, eqn: JaxprEqn, loop: _Loop, carry: list[Value]) -> Patterns:
    """Solve the linear system for all n steps at once, in a logarithmic number of products."""
    length, direction = eqn.params["length"], -1 if eqn.params["reverse"] else 1
    order = numbered((length, loop.B.shape[1]))[::direction]
    _check_power(algebra, loop.A, length)

    # The last state is Aⁿ start + Σ Aᵏ B inputs[n − 1 − k].
    reached = _with_powers(algebra, loop.B.T.tocsr(), loop.A.T.tocsr(), length).T.tocsr()
    state = algebra.product(reached, algebra.take(loop.inputs, order[::-1]))
    state += _after_steps(algebra, loop.A, loop.start, length)

    # The outputs of step t are C Aᵗ start + D inputs[t] + Σ C Aᵏ B inputs[t − 1 − k].
    observed = _with_powers(algebra, loop.C, loop.A, length)
    responses = _vstack(loop.D, algebra.product(observed, loop.B))
    convolution = _block_toeplitz(algebra, responses, loop.D.shape[0], length)
    outputs = algebra.product(convolution, algebra.take(loop.inputs, order))
    outputs += algebra.product(observed, loop.start)

    sizes = [length * size for size in loop.emitted]
    rows = np.argsort(_by_step(sizes, length)[::direction], axis=None)
    return _final_carry(loop, state, carry) + _split(algebra.take(outputs, rows), sizes)


def _check_power(algebra: Algebra, matrix: csr_array, exponent: int) -> None:
    """Refuse early if a typical row of the power is too long, since squaring is then very slow."""
    size, typical = matrix.shape[0], 0
    rows = _identity(size)[np.random.default_rng(0).integers(max(size, 1), size=min(size, 15))]
    for _ in range(exponent if size else 0):
        rows = algebra.product(rows, matrix)
        before, typical = typical, int(np.median(np.diff(rows.indptr)))
        algebra.check(typical * size, size)
        if typical <= before:
            return


def _by_step(sizes: Sequence[int], length: int) -> np.ndarray:
    """For arrays of these sizes laid end to end, the numbers of the elements that each step has."""
    blocks = np.split(np.arange(sum(sizes)), np.cumsum(sizes, dtype=int)[:-1])
    return np.hstack([block.reshape(length, block.size // length) for block in blocks])


def _after_steps(algebra: Algebra, matrix: csr_array, start: csr_array, count: int) -> csr_array:
    """matrix ** count @ start, by repeated squaring."""
    while count and start.nnz:
        count, is_odd = divmod(count, 2)
        start = algebra.product(matrix, start) if is_odd else start
        matrix = algebra.product(matrix, matrix) if count else matrix
    return start


def _with_powers(algebra: Algebra, block: csr_array, matrix: csr_array, count: int) -> csr_array:
    """block @ matrix ** k for each k below `count`, one below the other."""
    rows = count * block.shape[0]
    while missing := rows - block.shape[0]:
        block = _vstack(block, algebra.product(block[:missing], matrix))
        algebra.check(block.nnz, rows)
        matrix = algebra.product(matrix, matrix) if block.shape[0] < rows else matrix
    return block


def _block_toeplitz(algebra: Algebra, blocks: csr_array, height: int, count: int) -> csr_array:
    """A matrix of count × count blocks, with the kth of `blocks` all along its kth subdiagonal."""
    rows, columns = (places.astype(np.int64) for places in blocks.nonzero())
    repeats, width = count - rows // max(height, 1), blocks.shape[1]
    algebra.check(repeats.sum(), count * height)
    shifts = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    rows, columns = np.repeat(rows, repeats), np.repeat(columns, repeats)
    return ones_at(
        rows + shifts * height, columns + shifts * width, (count * height, count * width)
    )


# Equinox's own operations, of which the loops in diffrax and optimistix are made.
_EQUINOX = ("vprim", "maybe_set", "select_if_vmap", "nonbatchable", "nondifferentiable_backward")

_RULES_WITH_BODIES: dict[str, Callable[..., Patterns]] = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_linear_solve": _linear_solve,
    "custom_lin": _custom_vjp,
    **dict.fromkeys(_EQUINOX, _implementation),
}
