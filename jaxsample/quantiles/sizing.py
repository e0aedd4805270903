"""Give a table of quantiles the room that its density needs."""

import warnings

import numpy as np

from jaxsample.analysis.rounding import graph_of
from jaxsample.core.arguments import Domain
from jaxsample.core.record import is_concrete
from jaxsample.core.status import Status
from jaxsample.quantiles.building import tabulate
from jaxsample.quantiles.splitting import Staircase, Tabulated
from jaxsample.quantiles.table import Quantiles
from jaxsample.tracing.graph import Unreadable
from jaxsample.tracing.staging import Staged
from jaxsample.trials.weights import Alias

_LARGEST = 2**18
_GROWTH = 16
_CELLS_PER_ENTRY = 16  # to close in on the kink or the jump at each entry of a table


def table_of(
    density: Tabulated, domain: Domain, resolution: float, size: int
) -> tuple[Quantiles, Alias]:
    """A table of at least `size` slots. An eager call tries larger ones, and warns if in vain."""
    wanted = _longest_look_up(density.fn) * (
        1 if isinstance(density, Staircase) else _CELLS_PER_ENTRY
    )
    size = max(size, min(1 << wanted.bit_length(), _LARGEST))
    table, alias = tabulate(density, domain, resolution=resolution, size=size)
    if not is_concrete(table):
        return table, alias
    while _is_short(table, resolution) and _is_full(table) and size < _LARGEST:
        size = min(size * _GROWTH, _LARGEST)
        table, alias = tabulate(density, domain, resolution=resolution, size=size)
    if not int(table.status) and _is_short(table, resolution):
        warnings.warn(
            f"The density has more detail than a table can hold: u_error is {table.u_error:.2g}, "
            f"and u_resolution {resolution:.2g}. js.sample draws from it exactly.",
            stacklevel=3,
        )
    return table, alias


def _is_short(table: Quantiles, resolution: float) -> bool:
    if status := int(table.status):
        return status == Status.OUT_OF_TRIALS
    return float(table.fit_error) > max(2 * resolution, float(table.u_error) / 2)


def _is_full(table: Quantiles) -> bool:
    return bool(int(table.status) or np.mean(np.asarray(table.mass) > 0) > 0.5)


def _longest_look_up(logdensity: Staged) -> int:
    """The size of the largest table that is read at one place, which moves with the point."""
    try:
        nodes = graph_of(logdensity).needed()
    except Unreadable:
        return 0
    sizes = [0]
    for node in nodes:
        if node.name == "interp" and node.outputs[0].aval.size == 1:
            sizes.append(node.inputs[1].aval.size)
        elif node.name in ("gather", "dynamic_slice") and any(v.moving for v in node.inputs[1:]):
            sizes.append(node.inputs[0].aval.size)
    return max(sizes)
