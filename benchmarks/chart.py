"""Draw `docs/speed.png` from the file of figures: each piece of work beside its fastest peer."""

import pathlib

import matplotlib.pyplot as plt

from benchmarks import results

PATH = pathlib.Path(__file__).parent.parent / "docs" / "speed.png"
BLUE, ORANGE = "#0072b2", "#d55e00"


def is_shown(result):
    """Work that has a target beside another library, less the variants of one sampler."""
    variant = any(word in result.work for word in ("1e6 lanes", "density", "process", "resample,"))
    return result.dtype == "float32" and result.target and not variant and "js." not in result.peer


def draw():
    shown = list(filter(is_shown, results.load()))
    newest = max((result.jax for result in shown), key=lambda v: list(map(int, v.split(".")[:3])))
    closest = {}
    for result in shown:
        if result.jax == newest and result.ratio <= closest.get(result.work, result).ratio:
            closest[result.work] = result
    rows = sorted(closest.values(), key=lambda result: result.ratio)
    figure, ax = plt.subplots(figsize=(8, 0.8 + 0.2 * len(rows)), layout="constrained")
    labels = [f"{result.work}  /  {result.peer}" for result in rows]
    colours = [ORANGE if result.missed else BLUE for result in rows]
    ax.barh(labels, [result.ratio - 1 for result in rows], left=1, color=colours)
    ax.set(
        xscale="log", xlabel=f"times as fast (float32, JAX {newest})\norange: short of its target"
    )
    ax.margins(y=0.01)
    ax.tick_params(axis="y", labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(PATH, dpi=90)


if __name__ == "__main__":
    draw()
