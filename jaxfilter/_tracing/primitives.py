"""What is known of each of JAX's operations. A test lists those that no table here names."""

from jax import lax
from jax.extend.core import JaxprEqn

SWITCH = "jaxfilter_switch"  # the name of the call by which switches.py marks a choice

# The calls that can be opened, and the parameter that holds their jaxpr.
JIT = {"jit": "jaxpr", "closed_call": "call_jaxpr"}
CUSTOM_CALLS = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
CHECKPOINT = {"remat2": "jaxpr"}
CALLS = JIT | CUSTOM_CALLS | CHECKPOINT
CONTROL_FLOW = {"cond", "scan", "while"}

# Each reduction, and the operation that it repeats.
REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def _names(text: str) -> set[str]:
    return set(text.split())


# The operations that our passes can stack, map over lanes, and put in kernels.
UNARY = _names("""
    abs acos acosh asin asinh atan atanh cbrt ceil conj convert_element_type copy cos cosh digamma
    erf erf_inv erfc exp exp2 expm1 floor imag integer_pow is_finite lgamma log log1p log2 logistic
    neg not one_minus_square real round rsqrt sign sin sinh sqrt square stop_gradient tan tanh
""")
BINARY = _names("""
    add and atan2 complex div eq ge gt le lt max min mul ne or pow rem shift_right_logical sub xor
""")
RESHAPINGS = _names("broadcast_in_dim reshape rev slice squeeze transpose")
# Each entry of the output is a copy of one entry of the inputs.
COPIES = RESHAPINGS | _names("""
    concatenate dynamic_slice dynamic_update_slice gather pad select_n split stack unstack
""")
SIMPLE = UNARY | BINARY | COPIES | {"add_any", "clamp", "iota"}
# These become plain XLA operations, which call no library and no Python.
ARRAY_OPERATIONS = {*SIMPLE, *REDUCTIONS} | _names("""
    argmax argmin bitcast_convert_type cumsum dot_general nextafter platform_index scatter
    scatter-add shift_left sort
""")
FACTORISATIONS = _names("cholesky eigh geqrf lu svd triangular_solve")

# These are finite where their slope is not, so they too can make a kink, as √(x²) does.
STEEP = _names("acos acosh acospi asin asinpi atan2 atan2pi cbrt pow sqrt")
# These have kinks or jumps, or give the outcome of a choice. Eigenvalues, for one, are sorted.
NONSMOOTH = STEEP | _names("""
    abs approx_top_k argmax argmin bessel_i0e bessel_i1e bitcast_convert_type ceil clamp cummax
    cummin eig eigh eq eq_to floor ge gt is_finite le le_to lt lt_to max min ne nextafter reduce
    reduce_max reduce_min reduce_precision reduce_window reduce_window_max reduce_window_min rem
    round scatter-max scatter-min schur select_and_gather_add select_and_scatter
    select_and_scatter_add sign sort svd top_k
""")
# These are smooth in their real operands, wherever they are finite.
SMOOTH = (ARRAY_OPERATIONS | FACTORISATIONS) - NONSMOOTH | _names("""
    atanpi cholesky_update conv_general_dilated cospi cumlogsumexp cumprod device_put exp2m1 fft fma
    fmuladd hessenberg householder_product igamma igamma_grad_a igammac log2p1 name
    optimization_barrier ormqr polygamma polynomial qr reduce_window_sum regularized_incomplete_beta
    scatter-mul scatter-sub sharding_constraint sinpi symmetric_product tanpi tile tridiagonal
    tridiagonal_solve zeta bcoo_dot_general bcsr_dot_general
""")
# The loops of diffrax and optimistix are made of these.
EQUINOX = _names("maybe_set nonbatchable nondifferentiable_backward select_if_vmap vprim")


def name_of(eqn: JaxprEqn) -> str:
    """The name under which the tables know an equation."""
    name, params = eqn.primitive.name, eqn.params
    if name == "jit" and params["name"] == SWITCH:
        return SWITCH
    return "scatter-apply" if name == "scatter" and params["update_jaxpr"] is not None else name
