"""Options under which XLA compiles a small program for CPU sooner, and it runs no slower."""

import functools
from typing import Any

import jax
import numpy as np

# JAX 0.10 makes each kernel through MLIR, which takes twice as long as its older way.
_WANTED = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


@functools.cache
def quick_options() -> dict[str, Any]:
    """None, unless this XLA is seen to take them."""
    if not _WANTED or jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x, compiler_options=_WANTED).lower(np.float32(0)).compile()
    except Exception:  # an option that a release has dropped costs only the time that it saved
        return {}
    return _WANTED
