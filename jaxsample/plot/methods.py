"""Plots of how a method works."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample import random
from jaxsample.core.arguments import WHOLE_LINE, as_domain, as_key
from jaxsample.envelope.bound import find_bound
from jaxsample.estimate.resampling import resample
from jaxsample.exact.sample import build_envelope
from jaxsample.plot.canvas import BLUE, GREEN, INK, ORANGE, axes, log_values, window
from jaxsample.trials.proposal import draw_from


def envelope(
    logdensity: Any,
    envelope: Any = None,
    *,
    proposal: Any = None,
    log_bound: Any = None,
    domain: Any = WHOLE_LINE,
    key: Array | None = None,
    num_trials: int = 600,
    ax: Any = None,
) -> Any:
    """A scalar density under its hat and over its squeeze, with accepted and rejected trials.

    Args:
        logdensity: The density.
        envelope: From `js.build_envelope`, or `info.envelope` of `js.ars`. By default a coarse one.
        proposal: In its place, a proposal for `js.rejection`.
        log_bound: The proposal's bound; by default it is found.
        domain: `(lower, upper)`, unless the envelope carries it.
        key: For the trials.
        num_trials: How many to show.
        ax: Matplotlib axes.
    """
    first, second, third = jax.random.split(jax.random.key(0) if key is None else as_key(key), 3)
    count = max(num_trials, 4000)
    if proposal is None:
        envelope = envelope or build_envelope(logdensity, domain=domain, num_draws=1)
        pieces, domain = envelope.pieces, envelope.domain
        if pieces.lower.ndim > 1:
            raise ValueError("envelope must be of a density in one dimension")
        chosen = pieces.at(resample(first, pieces.log_mass, count))
        x = np.asarray(chosen.locate(random.uniform(second, count)))
    else:
        x = np.asarray(draw_from(proposal, first, (count,)), float)
        if log_bound is None:
            log_bound = find_bound(logdensity, proposal, domain=domain).log_bound

    lower, upper = window(x)
    points = np.concatenate([np.linspace(lower, upper, 3000), x[:num_trials]])
    if proposal is None:
        hat, squeeze = _hat_and_squeeze(pieces, points)
    else:
        hat, squeeze = float(log_bound) + log_values(proposal, points), None
    ends = as_domain(domain, scalar=True)
    inside = (ends[0] < points) & (points < ends[1])
    density = np.where(inside, log_values(logdensity, points), -np.inf)
    shown = density[:3000][density[:3000] > -np.inf]
    top = min(shown.max(), np.quantile(shown, 0.995) + 0.5)  # a pole is cut off
    density, hat, grid, x = np.exp(density - top), np.exp(hat - top), points[:3000], points[3000:]

    ax = axes(ax, "x", "density, unnormalised")
    ax.plot(grid, hat[:3000], color=ORANGE, linewidth=1, label="hat")
    ax.plot(grid, density[:3000], color=INK, label="density")
    if squeeze is not None:
        ax.plot(grid, np.exp(squeeze[:3000] - top), color=GREEN, linewidth=1, label="squeeze")
    y = np.asarray(random.uniform(third, x.size)) * hat[3000:]
    kept = y < density[3000:]
    ax.scatter(x[kept], y[kept], s=5, color=BLUE, alpha=0.6, linewidths=0, label="accepted")
    ax.scatter(x[~kept], y[~kept], s=10, color=ORANGE, marker="x", linewidths=0.7, label="rejected")
    ax.set(xlim=(lower, upper), ylim=(0, 1.08 * min(hat[:3000].max(), 20)))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _hat_and_squeeze(pieces: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    live = np.flatnonzero((pieces.log_mass > -np.inf) & (pieces.lower < pieces.upper))
    started = np.searchsorted(np.asarray(pieces.lower)[live], points, "right")
    piece = pieces.at(live[np.maximum(started - 1, 0)])
    x = jnp.asarray(points, piece.lower.dtype)
    hat = np.where((piece.lower <= x) & (x <= piece.upper), piece.log_hat_at(x), -np.inf)
    return hat, hat + np.asarray(piece.log_squeeze - piece.log_hat)


def coalescence(
    key: Array,
    update: Callable[[Array, Any], Any],
    starts: Any,
    num_steps: int = 32,
    *,
    statistic: Callable[[Any], Any] = jnp.mean,
    ax: Any = None,
) -> Any:
    """Chains that take the same random numbers from time `-num_steps` to 0, and so come together.

    Args:
        key: A JAX key. A longer look-back reuses the steps of a shorter one.
        update: `update(key, state)` is the next state, as for `js.monotone_cftp`.
        starts: A sequence of states.
        num_steps: The look-back.
        statistic: The number that is shown for a state.
        ax: Matplotlib axes.
    """

    def step(states: Any, time: Array) -> tuple[Any, Any]:
        states = jax.vmap(update, (None, 0))(jax.random.fold_in(as_key(key), time), states)
        same = jnp.all(jnp.array([jnp.all(x == x[:1]) for x in jax.tree.leaves(states)]))
        return states, (jax.vmap(statistic)(states), same)

    states = jax.tree.map(lambda *parts: jnp.stack(parts), *starts)
    _, (paths, same) = jax.lax.scan(step, states, jnp.arange(num_steps, 0, -1))
    paths, times = np.vstack([jax.vmap(statistic)(states), paths]), np.arange(-num_steps, 1)
    ax = axes(ax, "time", "state")
    ax.plot(times, paths, color=BLUE, linewidth=0.8, alpha=0.7)
    if np.any(same):
        met = 1 + int(np.argmax(same))
        ax.plot(times[met:], paths[met:, 0], color=INK, label=f"coalesced at time {times[met]}")
        ax.plot(0, paths[-1, 0], "o", color=ORANGE, label="the draw")
        ax.legend(frameon=False)
    return ax
