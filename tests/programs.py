"""Random programs, and the properties that every reading of a jaxpr must have on them.

`python -m tests.programs FIRST COUNT` checks the programs of many seeds. They run one operation at
a time on a few shapes, so that almost nothing is compiled.
"""

import sys

import jax
import jax.numpy as jnp
import jax.scipy.special as sp
import numpy as np
from jax import lax

from jaxsample.analysis.terms import Conditional
from jaxsample.interval.evaluate import enclose, operations_with_no_rule
from jaxsample.tracing.staging import spec, stage_scalar

N = 3  # every axis has one length, so that a mistaken axis is a wrong value and not an error
KNOTS = np.array([-1.0, 0.2, 1.5])
BOXES, POINTS = 2, 6


def positive(x):
    return 0.1 + x * x


def whole(x, scale=3, dtype=jnp.int32):
    return (x * scale).astype(dtype)


SMOOTH_UNARY = [
    *(jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.square, jnp.negative, jnp.abs, jnp.exp),
    *(jax.nn.softplus, jax.nn.sigmoid, jax.nn.relu, sp.erf, sp.log_ndtr, sp.ndtr),
    lambda x: jnp.log(positive(x)),
    lambda x: sp.gammaln(positive(x)),
    lambda x: jnp.interp(x, KNOTS, KNOTS[::-1] ** 2),
    lambda x: jnp.clip(x, -0.5, 1),
]
UNARY = [
    *SMOOTH_UNARY,
    *(jnp.log, jnp.sqrt, jnp.floor, jnp.sign, jnp.reciprocal, sp.gamma, sp.i1e, sp.erfcx),
    lambda x: jnp.nan_to_num(jnp.log(x), nan=-3.0),
    lambda x: x % 0.7,
    lambda x: jnp.searchsorted(KNOTS, x) * 1.0,
    lambda x: jnp.asarray(KNOTS)[whole(x)],
    lambda x: x.astype(jnp.bfloat16).astype(float) - x,
    lambda x: x.astype(jnp.float32).astype(float),
    lambda x: lax.rem(whole(x, 1e7) + 1, jnp.int32(7)) * 1.0,
    lambda x: (whole(x, 1e9) + whole(x, 1e9)) * 1e-9,
    lambda x: (whole(x, 40, jnp.int8) * whole(x, 3, jnp.int8)).astype(jnp.uint8) * 0.1,
    lambda x: (jnp.abs(whole(x, 50)) // 7 - whole(x) ** 2 + (whole(x) ^ 1)) * 0.1,
]
SMOOTH_BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.logaddexp),
    lambda a, b: a / positive(b),
    lambda a, b: sp.xlogy(a, positive(b)),
    lambda a, b: sp.xlog1py(a, positive(b)),
    lambda a, b: jnp.where(a > b, a, -b),
]
BINARY = [
    *SMOOTH_BINARY,
    *(jnp.divide, jnp.arctan2, jnp.copysign, jnp.fmax, jnp.fmod, sp.xlogy),
    lambda a, b: positive(a) ** b,
    lambda a, b: a ** whole(b),
    lambda a, b: jnp.ldexp(a, whole(b)),
    lambda a, b: sp.betaln(positive(a), positive(b)),
]
ALONG = [jnp.cumsum, jnp.flip, jnp.cumprod, jnp.sort, jax.nn.log_softmax]
ALONG += [lambda x, axis: jnp.argsort(x, axis) * 1.0]
REDUCE = [jnp.sum, jnp.max, jnp.min, jnp.prod, jax.nn.logsumexp]
REDUCE += [
    lambda x, axis: jnp.argmax(x, axis) * 1.0,
    lambda x, axis: whole(x, 1e9).sum(axis) * 1e-9,
]


class Writer:
    """Writes functions of one array, by their input's rank and their result's."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def data(self, rank):
        values = self.rng.normal(size=(N,) * rank).round(1)
        return jnp.asarray(values) if rank else float(values)

    def function(self, given, rank, depth, smooth=False):
        rank = int(rank)
        if depth == 0:
            return self.leaf(given, rank)
        forms = [self.unary, self.binary, self.binary, self.jitted, self.branch]
        forms += [self.mapped, self.mapped, self.gather] * (rank > 0)
        forms += [self.reduced, self.product] * (rank < 2)
        if not smooth:
            forms += [self.slope, self.loop] + [self.along] * (rank > 0)
        return self.pick(forms)(
            lambda r, s=smooth: self.function(given, r, depth - 1, s), rank, smooth
        )

    def leaf(self, given, rank):
        scale, shift = self.data(self.rng.integers(rank + 1)), self.data(rank)
        index = tuple(self.rng.integers(N, size=max(given - rank, 0)))
        return lambda x: (x[index] if index else x) * scale + shift

    def unary(self, part, rank, smooth):
        op, a = self.pick(SMOOTH_UNARY if smooth else UNARY), part(rank)
        return lambda x: op(a(x))

    def operands(self, part, ranks):
        """The second may be data."""
        fixed = self.data(ranks[1])
        parts = [
            part(ranks[0]),
            part(ranks[1]) if self.rng.random() < 0.6 else lambda _: jnp.asarray(fixed),
        ]
        return parts

    def binary(self, part, rank, smooth):
        op = self.pick(SMOOTH_BINARY if smooth else BINARY)
        a, b = self.operands(part, self.rng.permutation([rank, self.rng.integers(rank + 1)]))
        return (lambda x: op(a(x), b(x))) if self.rng.random() < 0.5 else lambda x: op(b(x), a(x))

    def mapped(self, part, rank, smooth):
        op, other = self.pick(SMOOTH_BINARY if smooth else BINARY), self.rng.integers(rank + 1)
        other_axis = self.pick([*range(other), *[None] * int(other < rank)])
        axes = int(self.rng.integers(rank)), other_axis
        op = jax.vmap(op, axes, int(self.rng.integers(rank)))
        op = jax.jit(op) if self.rng.random() < 0.3 else op
        a, b = self.operands(part, (rank, other))
        return lambda x: op(a(x), b(x))

    def jitted(self, part, rank, smooth):
        a = part(rank)
        a.__name__ = (
            self.pick(["logaddexp", "xlogy", "interp", "ndtr"]) if self.rng.random() < 0.5 else "f"
        )
        return jax.jit(lambda x: a(x)) if hasattr(a, "lower") else jax.jit(a)

    def branch(self, part, rank, smooth):
        test, a, b = part(0), part(rank), part(rank)
        return lambda x: lax.cond(test(x) > 0, a, b, x)

    def gather(self, part, rank, smooth):
        a, axis, index = part(rank), int(self.rng.integers(rank)), self.rng.integers(-N, N + 1, N)
        if not smooth and self.rng.random() < 0.5:
            moving = part(1)
            return lambda x: jnp.take(a(x), whole(moving(x), 2), axis, mode="clip")
        return lambda x: jnp.take(a(x), index, axis, fill_value=1.0).T

    def reduced(self, part, rank, smooth):
        op, a, axis = (
            self.pick(REDUCE[:5] if smooth else REDUCE),
            part(rank + 1),
            int(self.rng.integers(rank + 1)),
        )
        return lambda x: op(a(x), axis)

    def product(self, part, rank, smooth):
        a, b = self.operands(part, (rank + 1, 1))
        if rank == 0 and self.rng.random() < 0.3:
            return lambda x: jnp.convolve(a(x), b(x))[1]
        return lambda x: a(x) @ b(x)

    def along(self, part, rank, smooth):
        op, a, axis = self.pick(ALONG), part(rank), int(self.rng.integers(rank))
        return lambda x: op(a(x), axis)

    def slope(self, part, rank, smooth):
        if self.rng.random() < 0.5:
            a, b, op = part(rank), part(rank), jax.jit(jax.grad(self.pick(SMOOTH_BINARY)))
            for _ in range(rank):
                op = jax.vmap(op)
            return lambda x: op(a(x), b(x))
        inner, a = self.function(rank, 0, 1, smooth=True), part(rank)
        return lambda x: jax.grad(inner)(a(x))

    def loop(self, part, rank, smooth):
        op, start, items = self.pick(SMOOTH_BINARY), part(rank), part(1)
        reverse = bool(self.rng.integers(2))
        step = lambda carry, item: (op(carry, item) / 2, carry)
        return lambda x: lax.scan(step, start(x) + jnp.zeros(()), items(x), reverse=reverse)[1][1]


def check_bounds(seed):
    """The bounds over a box hold the values, and the changes, at random points of it."""
    writer = Writer(seed)
    rank, rng = seed // 2 % 4 // 3, writer.rng
    staged = stage_scalar(writer.function(rank, 0, 2 + seed // 8 % 2), spec((N,) * rank))
    if "bitcast_convert_type" in staged.program.uses and operations_with_no_rule(staged):
        return False  # JAX 0.12's derivative of ndtr reads bits, so it goes uncertified
    compared = 0
    with jax.disable_jit(), np.errstate(all="ignore"):
        for _ in range(BOXES):
            centre, radius = rng.normal(size=(N,) * rank), 10 ** rng.uniform(-4, 0.5)
            ends = jnp.asarray(centre - radius), jnp.asarray(centre + radius)
            jet = jax.tree.map(np.asarray, enclose(staged, *ends))
            x = np.concatenate(
                [ends, centre + radius * rng.uniform(-1, 1, (POINTS, *centre.shape))]
            )
            values = np.array([staged(jnp.asarray(point)) for point in x])
            slack = 1e-9 * (1 + np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max())
            steps, rise = np.diff(x, axis=0).reshape(len(x) - 1, -1), np.diff(values)
            changes = steps * jet.slope.lo, steps * jet.slope.hi
            excess = np.fmax(jet.value.lo - values, values - jet.value.hi)
            beyond = np.fmax(np.minimum(*changes).sum(1) - rise, rise - np.maximum(*changes).sum(1))
            worst = np.nanmax([0, *excess, *beyond[np.isfinite(rise)]])
            assert worst <= slack, (worst, ends, jet, values)
            compared += np.isfinite(excess).any()
    return compared > 0


def check_conditional(seed):
    """The terms change as the joint does; and entries that are found independent are so."""
    writer = Writer(seed)
    rank, rng = 1 + seed // 2 % 2, writer.rng
    terms = [
        writer.function(rank, int(rng.integers(rank, 3)), int(rng.integers(1, 3))) for _ in "ab"
    ]
    joint = lambda s: (
        jnp.sum(terms[0](s["x"] * s["scale"])) / 2 - terms[1](s["x"]).sum() + s["scale"]
    )
    old, new = (jnp.asarray(rng.normal(size=(N,) * rank)) for _ in "ab")
    staged = stage_scalar(joint, {"x": spec(old.shape), "scale": spec()})
    at = lambda x: {"x": x, "scale": jnp.asarray(0.7)}
    with jax.disable_jit():
        conditional, before = Conditional(staged, at(old), "x"), staged(at(old))

        def agrees(change, x):
            expected = staged(at(x)) - before
            slack = 1e-9 * (1 + abs(before) + abs(expected))
            assert not np.isfinite(expected) or abs(change - expected) <= slack, (change, expected)

        agrees(conditional.total({"x": new}), new)
        if conditional.terms.separates:
            changes = conditional.by_entry(new)
            for i in rng.permutation(old.size)[:3]:
                agrees(changes[i], jnp.where(np.arange(old.size).reshape(old.shape) == i, new, old))
    return bool(np.isfinite(before))


def check(seed):
    """Whether the program of this seed had finite values to compare."""
    with jax.enable_x64(True):
        return (check_conditional if seed % 4 == 1 else check_bounds)(
            seed if seed % 4 != 1 else seed // 2
        )


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    compared = failed = 0
    for seed in range(first, first + count):
        try:
            compared += check(seed)
        except Exception as error:
            failed += 1
            print(f"seed {seed}: {error!r:.400}", flush=True)
        if seed % 50 == 49:
            print(
                f"{seed + 1 - first} programs, {compared} with finite values, {failed} failed",
                flush=True,
            )
    sys.exit(bool(failed))
