"""The jobs of a batch, the machine that solves one, and the plain loops that run it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxfilter._engine.bar import Bar
from jaxfilter._engine.protocol import State
from jaxfilter._result import Result


class Batch(NamedTuple):
    """The axes of nested `vmap`s, outermost first, and which of them each operand has."""

    shape: tuple[int, ...]
    varies: tuple[tuple[bool, ...], ...]

    @property
    def in_lanes(self) -> list[bool]:
        """Which operands differ between jobs."""
        return [any(varies) for varies in self.varies]

    def one_job(self, operands: list[Array]) -> list[Any]:
        """The types of one job's operands."""
        return [
            jax.typeof(operand).update(shape=jnp.shape(operand)[sum(varies) :])
            for operand, varies in zip(operands, self.varies, strict=True)
        ]

    def load(self, operands: list[Array], job: Int[Array, " lanes"]) -> list[Array]:
        """The operands of the given jobs, with lanes last. Shared operands pass as they are."""
        position: list[Array] = []
        rest = jnp.minimum(job, math.prod(self.shape) - 1)
        for size in reversed(self.shape[1:]):
            position.insert(0, lax.rem(rest, jnp.int32(size)))
            rest = lax.div(rest, jnp.int32(size))

        def load(operand: Array, varies: tuple[bool, ...]) -> Array:
            index = tuple(i for i, has in zip([rest, *position], varies, strict=True) if has)
            if not index:
                return operand
            return jnp.moveaxis(jnp.asarray(operand).at[index].get(mode="promise_in_bounds"), 0, -1)

        return [load(*pair) for pair in zip(operands, self.varies, strict=True)]


class Machine(NamedTuple):
    """A solver and a problem, as functions of their arrays."""

    init: Callable[[list[Array]], State]
    step: Callable[[list[Array], State], State]
    is_optional: bool  # whether the last operand says which jobs are wanted
    bar: Bar | None = None

    def wanted(self, batch: Batch, operands: list[Array]) -> Bool[Array, " jobs"]:
        if not self.is_optional:
            return jnp.ones(math.prod(batch.shape), bool)
        shape = [
            size if has else 1 for size, has in zip(batch.shape, batch.varies[-1], strict=True)
        ]
        return jnp.broadcast_to(jnp.reshape(operands[-1], shape), batch.shape).ravel()


def run_one(machine: Machine, operands: list[Array]) -> Result:
    wanted = operands[-1] if machine.is_optional else True
    return lax.while_loop(
        lambda state: state.result.running & wanted,
        lambda state: machine.step(operands, state),
        machine.init(operands),
    ).result


def run_in_turn(batch: Batch, machine: Machine, operands: list[Array]) -> Result:
    """Solve one job after another. The results have the batch's axes in front."""
    wanted = machine.wanted(batch, operands).astype(jnp.int32)
    count = wanted.sum()

    def solve(done: Array, job: Array) -> tuple[Array, Result]:
        pairs = zip(batch.load(operands, job[None]), batch.in_lanes, strict=True)
        result = run_one(machine, [array[..., 0] if varies else array for array, varies in pairs])
        if machine.bar:
            machine.bar.advance(done, done + wanted[job], count)
        return done + wanted[job], result

    _, results = lax.scan(solve, jnp.int32(0), jnp.arange(wanted.size, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: leaf.reshape(batch.shape + leaf.shape[1:]), results)
