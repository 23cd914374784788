import gc
import os
import pathlib

import jax
import jaxlib
from hypothesis import settings

# The suite's time is nearly all tracing and compilation. A new process keeps XLA's defaults.
# XLA repeats these three passes some 25 times over nested loops, for a third of a compilation.
LOOP_PASSES = "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
    f"--xla_disable_hlo_passes={LOOP_PASSES}"
)
if jaxlib.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)

# The workers and the targets share their programs. Only with a size does JAX lock the files.
jax.config.update(
    "jax_compilation_cache_dir", str(pathlib.Path(__file__).parents[1] / ".jax_cache")
)
jax.config.update("jax_compilation_cache_max_size", 2**31)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)

# Tracing makes millions of objects that live long, which Python would look through again and again.
gc.set_threshold(100_000, 50, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
