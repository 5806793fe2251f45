import functools
import gc
import os

import jax
import pytest
from hypothesis import settings

from jaxfilter import _xla

# The tests are mostly compilation, which is quicker with XLA's older code generator, and without
# LLVM's optimiser and the passes that tune loops. Each flag has its quick value, and then the
# default that users get.
LOOP_PASSES = (
    "while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator"
)
FLAGS = {
    "xla_cpu_use_fusion_emitters": (False, True),
    "xla_backend_optimization_level": (0, 3),
    "xla_cpu_parallel_codegen_split_count": (1, 32),
    "xla_disable_hlo_passes": (LOOP_PASSES, ""),
}
IS_QUICK = jax.__version_info__ < (0, 11)
if IS_QUICK:
    quick = (f"--{name}={str(value).lower()}" for name, (value, _) in FLAGS.items())
    os.environ.setdefault("XLA_FLAGS", " ".join(quick))

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")

# No test reads the source lines in a compiled program, or keeps programs on disk.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_compilation_cache", False)

# Tracing makes millions of objects that live on, which Python would search for cycles many times.
gc.set_threshold(200_000, 10, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    """Every program maps hundreds of kernels, and a process may hold only so many mappings."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def jit_as_users_do():
    """`jax.jit` with XLA's default flags."""
    defaults = {name: value for name, (_, value) in FLAGS.items()} if IS_QUICK else {}
    return functools.partial(jax.jit, compiler_options=defaults)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Whatever is newly lowered gets the accelerator's program, which then runs on the CPU."""
    real, asked = _xla.target_of, []

    def target_of(context):
        asked.append(context)
        return real(context)._replace(platform="cuda")

    monkeypatch.setattr(_xla, "target_of", target_of)
    yield
    assert asked, "the test reused a program that was compiled for the CPU"
