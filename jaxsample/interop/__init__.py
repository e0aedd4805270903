"""To and from the objects of other libraries. Each is imported only when called."""

from jaxsample.interop.adapters import from_numpyro, to_distrax, to_numpyro
from jaxsample.interop.inference_data import to_arviz

__all__ = ["from_numpyro", "to_arviz", "to_distrax", "to_numpyro"]
