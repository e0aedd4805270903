"""Our distributions and draws, as other libraries want them. Each is imported only when called."""

from jaxsample.interop.adapters import to_distrax, to_numpyro
from jaxsample.interop.inference_data import to_arviz

__all__ = ["to_arviz", "to_distrax", "to_numpyro"]
