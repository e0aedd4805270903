"""The operations that only move entries about, on NumPy arrays, for use while tracing."""

from typing import Any

import numpy as np

from jaxsample.tracing.graph import Node

ONE_ARRAY = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "tile"}
ONE_ARRAY |= {"split", "unstack"}
SEVERAL_ARRAYS = {"concatenate", "stack"}


def rearranged(node: Node, inputs: list[Any]) -> list[np.ndarray]:
    """Each result of such a node. An input may be anything that broadcasts to its shape."""
    arrays = [np.broadcast_to(x, v.aval.shape) for x, v in zip(inputs, node.inputs, strict=True)]
    x, params, shape = arrays[0], node.params, node.outputs[0].aval.shape
    match node.name:
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], x.shape, strict=True))
            return [np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)]
        case "reshape" | "squeeze":
            order = params["dimensions"] if node.name == "reshape" else None
            return [(x if order is None else x.transpose(order)).reshape(shape)]
        case "transpose":
            return [x.transpose(params["permutation"])]
        case "rev":
            return [np.flip(x, params["dimensions"])]
        case "slice":
            ends = (
                params["start_indices"],
                params["limit_indices"],
                params["strides"] or [1] * x.ndim,
            )
            return [x[tuple(map(slice, *ends))]]
        case "tile":
            return [np.tile(x, params["reps"])]
        case "split":
            return np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            return list(np.moveaxis(x, params["axis"], 0))
        case "concatenate":
            return [np.concatenate(arrays, params["dimension"])]
    return [np.stack(arrays, params["axis"])]
