"""`jax.random`'s Threefry draws, bit for bit, with the rounds written out.

On a CPU JAX runs the rounds as a loop of many tiny kernels. Written out they fuse into one, which
compiles and runs five times faster. From Salmon, Moraes, Dror and Shaw, "Parallel random numbers:
as easy as 1, 2, 3".
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def _hash(key: UInt32[Array, " 2"], counter: UInt32[Array, "*count"]) -> tuple[Array, Array]:
    keys = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    high, low = jnp.broadcast_to(keys[0], counter.shape), counter + keys[1]
    for turn in range(1, 6):
        for bits in map(np.uint32, _ROTATIONS[1 - turn % 2]):
            high = lax.add(high, low)
            turned = lax.shift_left(low, bits), lax.shift_right_logical(low, np.uint32(32 - bits))
            low = lax.bitwise_xor(lax.bitwise_or(*turned), high)
        high, low = high + keys[turn % 3], low + (keys[(turn + 1) % 3] + np.uint32(turn))
    return high, low


def fold_in(key: PRNGKeyArray, number: Int[Array, ""] | int) -> PRNGKeyArray:
    """`jax.random.fold_in`."""
    words = _hash(jax.random.key_data(key), jnp.asarray(number).astype(jnp.uint32))
    return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")


def random_bits(key: PRNGKeyArray, count: int) -> UInt32[Array, " count"]:
    """`jax.random.bits`."""
    high, low = _hash(jax.random.key_data(key), lax.iota(jnp.uint32, count))
    is_first = lax.iota(jnp.uint32, 2) == 0
    halves = jnp.where(is_first[:, None], high, low)
    # XLA would copy the hash into every reader of `high ^ low`. It never copies a reduction.
    return lax.reduce_xor(halves, (0,))
