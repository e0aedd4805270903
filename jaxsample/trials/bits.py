"""Random bits that fuse with the code that consumes them.

This is Threefry-2x32 (Salmon, Moraes, Dror and Shaw 2011), the generator of `jax.random`. On CPU
JAX runs its rounds as a loop that writes each one to memory; unrolled here, they stay in registers.
The generator is counter-based: a draw is addressed by a round and a position, so it does not depend
on what else is drawn, or on how lanes are batched.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

from jaxsample.core.arguments import at_least
from jaxsample.core.floats import real
from jaxsample.core.record import Record, in_shape
from jaxsample.xla.blocks import in_blocks
from jaxsample.xla.fusion import unfused
from jaxsample.xla.meshes import on_whole_lanes

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_FORK = np.uint32(0xFFFFFFFF)  # the one round that no loop reaches
_STORED_FROM = 1024

SCRAMBLE = np.uint32(0x9E3779B9)
"""Permutes the counters, which keeps LLVM from taking hours over the unrolled rounds.

In a short loop that holds a `max` or a `where`, it looks for a checksum along every path through
the rounds, of which there are 1e10. It gives up as soon as it has passed an `xor` with a constant.
"""


@jax.jit
def threefry(k0: Array, k1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Encrypt the counter `(x0, x1)`, permuted by `SCRAMBLE`, with the key `(k0, k1)`."""
    keys = (k0, k1, k0 ^ k1 ^ _PARITY)
    x0, x1 = jnp.broadcast_arrays((x0 + k0) ^ SCRAMBLE, (x1 + k1) ^ SCRAMBLE)
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            x0 = lax.add(x0, x1)
            left = lax.shift_left(x1, np.uint32(turn))
            right = lax.shift_right_logical(x1, np.uint32(32 - turn))
            x1 = lax.bitwise_xor(x0, lax.bitwise_or(left, right))
        x0 = lax.add(x0, keys[group % 3])
        x1 = lax.add(x1, keys[(group + 1) % 3] + np.uint32(group))
    return x0, x1


class Stream(Record):
    """A key, opened as a table of random words indexed by round and position."""

    k0: Array
    k1: Array

    @staticmethod
    def of(key: Array) -> "Stream":
        """Open a typed key of any implementation."""
        # The key's data is hashed here because `rbg` keys, left to JAX, draw differently in a vmap.
        words = list(jax.random.key_data(key).astype(jnp.uint32).ravel())
        words += [jnp.uint32(0)] * (len(words) % 2)
        stream = Stream(words[0], words[1])
        for x0, x1 in zip(words[2::2], words[3::2], strict=True):
            stream = Stream(*threefry(stream.k0, stream.k1, x0, x1))
        return stream

    def fork(self, index: Any) -> "Stream":
        """An independent stream for each `index`."""
        return Stream(*threefry(self.k0, self.k1, _FORK, jnp.asarray(index).astype(jnp.uint32)))

    def each(self, shape: tuple[int, ...]) -> "Stream":
        """An array of independent streams, for the price of one `fork`."""
        # Threefry gives independent streams for any two keys, however alike.
        k0, k1 = jax.tree.leaves(self.fork(_FORK))
        return Stream(k0, k1 + _positions(shape))

    def words(self, round_: Any, shape: tuple[int, ...] = ()) -> tuple[Array, Array]:
        """Two arrays of random `uint32`, independent from round to round."""
        return threefry(self.k0, self.k1, jnp.asarray(round_).astype(jnp.uint32), _positions(shape))

    def stored(self) -> "Stream":
        """The same stream, with its words computed apart: for look-ups, or for several uses."""
        return _Stored(self.k0, self.k1)

    def fill(
        self, draw: Callable[["Stream", int], Array], shape: tuple[int, ...], most: int = 2**20
    ) -> Array:
        """`draw(stream, count)` from stored words, about `most` at a time."""
        size = math.prod(shape)

        def block(start: Any, count: int) -> Array:
            return draw((self if count == size else self.fork(start + 1)).stored(), count)

        out = in_blocks(block, size, most)
        return in_shape(out, shape)

    def key(self, round_: Any = 0, *, fused: bool = False) -> Array:
        """A JAX key for each round, for code that calls `jax.random`. Draw no `words` beside it."""
        data = jnp.stack([self.k0, self.k1 + jnp.asarray(round_).astype(jnp.uint32)])
        return jax.random.wrap_key_data(data, impl=_FUSED if fused else "threefry2x32")

    def uniform(self, round_: Any, shape: tuple[int, ...] = (), dtype: Any = None) -> Array:
        """Uniforms in (0, 1) that keep their relative precision down to 2**-64."""
        return to_uniform(*self.words(round_, shape), dtype=dtype)

    def uniforms(self, round_: Any, shape: tuple[int, ...], dtype: Any) -> tuple[Array, Array]:
        """Two independent uniforms; the first reaches down to 2**-41 in float32."""
        high, low = self.words(round_, shape)
        if dtype == np.float32:  # which has no use for the second word's last byte
            first = to_uniform(high, last_byte(low), dtype=dtype)
            return first, to_uniform(low >> 8 << 8 | 1 << 7, dtype=dtype)
        other = self.words(jnp.asarray(round_).astype(jnp.uint32) + np.uint32(2**31), shape)
        return to_uniform(high, low, dtype=dtype), to_uniform(*other, dtype=dtype)

    def log_uniform(self, round_: Any, shape: tuple[int, ...] = ()) -> Array:
        """log u < 0, such that `log u < log p` has probability p for p far below 2**-24."""
        return jnp.log(self.uniform(round_, shape))


class _Stored(Stream):
    def words(self, round_: Any, shape: tuple[int, ...] = ()) -> tuple[Array, Array]:
        size = _countable(shape)

        @jax.custom_batching.custom_vmap
        def flat(*words: Array) -> tuple[Array, Array]:
            return _grid_of_words(words, (size,), 0)

        @flat.def_vmap
        @on_whole_lanes
        def batched(lanes: int, _: Any, *words: Array) -> Any:
            # Only the last axis vectorises, so the longer one goes there.
            grid, axis = ((size, lanes), 0) if at_least(lanes, size + 1) else ((lanes, size), 1)
            pair = tuple(jnp.moveaxis(w, axis, 1) for w in _grid_of_words(words, grid, axis))
            return pair, (True, True)

        first, second = flat(self.k0, self.k1, jnp.asarray(round_).astype(jnp.uint32))
        return first.reshape(shape), second.reshape(shape)


def _countable(shape: tuple[int, ...]) -> int:
    if at_least(math.prod(shape), 2**32 + 1):
        raise ValueError(f"shape {shape} needs more than 2**32 random numbers; use several calls")
    return math.prod(shape)


def _positions(shape: tuple[int, ...]) -> Any:
    return lax.iota(jnp.uint32, _countable(shape)).reshape(shape) if shape else np.uint32(0)


def _grid_of_words(words: Any, shape: tuple[int, ...], axis: int) -> tuple[Array, Array]:
    """From a key and a round, with positions along `axis` and any lanes along the other."""

    def compute(words: Any) -> tuple[Array, Array]:
        spread = (lax.broadcast_in_dim(w, shape, (1 - axis,) * w.ndim) for w in words)
        return threefry(*spread, lax.broadcasted_iota(jnp.uint32, shape, axis))

    def packed(words: Any) -> tuple[Array, Array]:
        # A CPU kernel has one output, so the two words travel as the parts of a complex number.
        # That stays on CPU: a TPU may flush the words that read as denormals.
        pair = unfused(lambda w: lax.complex(*(x.view(jnp.float32) for x in compute(w))), words)
        return pair.real.view(jnp.uint32), pair.imag.view(jnp.uint32)

    if not at_least(math.prod(shape), _STORED_FROM):
        return compute(words)
    return lax.platform_dependent(words, cpu=packed, default=compute)


def last_byte(word: Array) -> Array:
    """The bits of a word that a float32 uniform leaves unused, as the start of another word."""
    return word << 24 | 1 << 23


def to_uniform(high: Array, low: Array | None = None, *, dtype: Any = None) -> Array:
    """Read one or two words as a binary fraction, strictly between 0 and 1."""
    dtype = real() if dtype is None else dtype
    rest = 0.5 if low is None else (low.astype(dtype) + 0.5) * 2.0**-32
    return jnp.minimum((high.astype(dtype) + rest) * 2.0**-32, 1 - float(jnp.finfo(dtype).epsneg))


def _fused_bits(data: Array, width: int, shape: tuple[int, ...]) -> Array:
    first, second = Stream(data[0], data[1]).words(0, tuple(shape))
    if width == 64:
        return first.astype(jnp.uint64) << 32 | second.astype(jnp.uint64)
    return (first ^ second).astype(f"uint{width}")


# A key for other people's code, which then draws its bits from the fused rounds.
# JAX's Philox fuses too, but in JAX 0.10 it does not compile for more than one device.
_FUSED = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=lambda data, shape: jnp.stack(Stream(data[0], data[1]).words(0, tuple(shape)), -1),
    random_bits=_fused_bits,
    fold_in=lambda data, n: jnp.stack(threefry(data[0], data[1], np.uint32(0), jnp.uint32(n))),
    name="jaxsample_threefry",
    tag="jsfry",
)
