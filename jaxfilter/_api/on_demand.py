"""Outside `jit`, compile each later stage of a solve only when a job first needs it.

Most solves pass the quick test of their first solver, and so never wait for the certificate or for
the rest of a chain. The stages are those that `jit` joins into one program.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jaxfilter._api.solution import Solution
from jaxfilter._engine.stages import Job, without_notes
from jaxfilter._result import Result
from jaxfilter._tracing.walker import is_traced


@jax.tree_util.register_static
class _Programs:
    """They are a static output of the first stage's program, and so are freed with it."""

    def __init__(self, structure: Any, count: int, finish: Callable[..., Solution]) -> None:
        def advance(number: int, arrays: list[Array], result: Result) -> tuple[Result, Array]:
            job = structure.unflatten(arrays).job
            result = job.later_stages()[number].advance(result)
            return result, _are_due(job, result)

        self.stages = [jax.jit(functools.partial(advance, number)) for number in range(count)]
        self.finish = jax.jit(lambda arrays, result: finish(structure.unflatten(arrays), result))


class Progress(NamedTuple):
    """A solve after its first stage."""

    arrays: list[Array]  # of the posed problem
    result: Result
    are_due: Bool[Array, " stages"]
    programs: _Programs

    @classmethod
    def after_first_stage(cls, posed: Any, finish: Callable[..., Solution]) -> Self:
        """`finish(posed, result)` will turn the last stage's result into the solution."""
        (arrays, structure), result = jax.tree.flatten(posed), posed.job.first_stage()
        are_due = _are_due(posed.job, result)
        return cls(arrays, result, are_due, _Programs(structure, len(are_due), finish))

    def ended(self) -> Solution:
        arrays, result, are_due, programs = self
        for number, stage in enumerate(programs.stages):
            if is_traced(are_due) or np.asarray(are_due)[number]:
                result, are_due = stage(arrays, result)
            else:
                result = without_notes(result)
        return programs.finish(arrays, result)


def _are_due(job: Job, result: Result) -> Bool[Array, " stages"]:
    return _in_any_lane(jnp.array([stage.is_due(result) for stage in job.later_stages()]))


@custom_vmap
def _in_any_lane(flags: Bool[Array, " stages"]) -> Bool[Array, " stages"]:
    return flags


@_in_any_lane.def_vmap
def _(size: int, is_mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags.any(0)), False
