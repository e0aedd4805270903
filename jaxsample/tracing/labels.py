"""Write into a jaxpr something that its operations do not show."""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def labelled(tree: Any, text: str) -> Any:
    """The same values. Two jaxprs whose labels differ have different structures."""
    return jax.tree.map(lambda x: _label.bind(x, text=text), tree)


_label = Primitive("label")
_label.def_impl(lambda x, *, text: x)
_label.def_abstract_eval(lambda x, *, text: x)
mlir.register_lowering(_label, lambda ctx, x, *, text: [x])
ad.deflinear2(_label, lambda cotangent, x, *, text: [cotangent])
batching.defvectorized(_label)
