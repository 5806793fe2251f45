import os

import jax
import pytest
from hypothesis import settings

# The tests are mostly compilation, which is quicker with XLA's older code generator and without
# LLVM's optimiser. The wheel's test, the run on the newest JAX, the notebooks and the benchmarks
# use the defaults.
QUICK_TO_COMPILE = [
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_TO_COMPILE))

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    """Every program maps hundreds of kernels, and a process may hold only so many mappings."""
    yield
    jax.clear_caches()
