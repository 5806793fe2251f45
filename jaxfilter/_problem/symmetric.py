"""The shape check and the Jacobian products of the solvers for symmetric systems."""

import jax
from jaxtyping import Array, Float

from jaxfilter._problem.equations import Equations
from jaxfilter._tracing.function import Function


def require_square(problem: Equations, solver: str) -> None:
    m, n = problem.residual.size, problem.unknowns.size
    if m != n:
        raise ValueError(
            f"{solver} is for symmetric systems, so it needs as many equations as unknowns, but "
            f"there are {m} and {n}. Use `solver=jf.LineSearchFilter()`, or leave `solver` out."
        )


def transposed_products(
    function: Function, x: Float[Array, " n"], vectors: Float[Array, "k n"]
) -> Float[Array, "k n"]:
    """Jᵀv for each row v. Without reverse mode it is Jv, which is right only if J is symmetric."""

    def pull_back(v: Array) -> Array:
        return jax.vjp(lambda x: function(x), x)[1](v)[0]

    def push_forward(v: Array) -> Array:
        return jax.jvp(lambda x: function(x), (x,), (v,))[1]

    try:
        return jax.vmap(pull_back)(vectors)
    except ValueError as error:  # as for a `while_loop`
        if not function.forward_in_x:
            raise TypeError(
                "JAX cannot differentiate `fn`. Give it a `jax.custom_jvp`, or use "
                "`solver=jf.NonmonotoneBFGS()`, which needs only its values."
            ) from error
        return jax.vmap(push_forward)(vectors)
