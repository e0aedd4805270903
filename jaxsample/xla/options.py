"""Options under which XLA compiles a program for CPU sooner."""

import functools
from typing import Any

import jax
import numpy as np

# JAX 0.10 makes each kernel through MLIR, which takes twice as long as its older way.
_OLDER_KERNELS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_FEWER_PASSES = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,  # a rehearsal has threads of its own
}


@functools.cache
def quick_options() -> dict[str, Any] | None:
    """For light work, which then runs no slower. A costly density would."""
    return _if_taken(_OLDER_KERNELS | _FEWER_PASSES)


@functools.cache
def options_for_one_run() -> dict[str, Any] | None:
    """For a program that is run once, or does next to nothing."""
    return _if_taken(_OLDER_KERNELS | _FEWER_PASSES | {"xla_backend_optimization_level": 0})


def _if_taken(options: dict[str, Any]) -> dict[str, Any] | None:
    if not options or jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
    except Exception:  # an option that a release has dropped costs only the time that it saved
        return None
    return options
