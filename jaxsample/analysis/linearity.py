"""Which operations of a jaxpr are linear in the inputs that move."""

from jaxsample.core.floats import is_float, limits
from jaxsample.tracing.graph import Node

RESHAPES = {"reshape", "squeeze", "broadcast_in_dim"}
_ALWAYS = {
    *RESHAPES,
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "transpose", "rev", "slice", "tile"),
    *("concatenate", "stack", "unstack", "split", "pad", "gather", "dynamic_slice", "select_n"),
    *("scatter", "scatter-add", "dynamic_update_slice"),
}
PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_IN_THE_LAST = {"triangular_solve", "custom_linear_solve"}


def is_linear(node: Node) -> bool:
    """Up to a constant. An index or a condition that moves is not."""
    moving = [i for i, value in enumerate(node.inputs) if value.moving]
    if not moving or not all(
        is_float(v.aval) for v in (*node.outputs, *(node.inputs[i] for i in moving))
    ):
        return False
    if node.name in PRODUCTS:
        return len(moving) == 1
    if node.name == "div":
        return moving == [0]
    if node.name in _IN_THE_LAST:
        return moving == [len(node.inputs) - 1]
    if node.name == "convert_element_type":
        return limits(node.outputs[0].aval).nmant >= limits(node.inputs[0].aval).nmant
    return node.name in _ALWAYS


def keeps_order(node: Node) -> bool:
    """Whether it only gives the same entries, in the same order, another shape."""
    same = node.inputs[0].aval.size == node.outputs[0].aval.size
    transposes = node.name == "reshape" and node.params["dimensions"] is not None
    return node.name in RESHAPES and same and not transposes
