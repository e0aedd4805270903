"""A jaxpr and a box in; bounds on the function over that box out."""
