"""The digest by which a state knows the functions that gave its values."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.checks import without_key
from jocfpa.inputs.fingerprint import digest
from jocfpa.inputs.objective import Objective
from jocfpa.unstable import replicated

GOLDEN = np.uint32(0x9E3779B9)  # 2**32 over the golden ratio, which spreads counters evenly
MIXERS = (np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35))  # of MurmurHash3's finalizer


def digest_of_functions(objective: Objective) -> Array:
    """Return two words: a digest of the code, and a checksum of all the numbers that it reads.

    Another JAX may trace the same function to other constants, so its version counts as code.
    """
    fingerprint = objective.program.fingerprint
    loss = objective.loss.name or "linear"
    code = digest([fingerprint.code, jax.__version__.encode(), loss.encode()])
    code_word, data = (np.frombuffer(part, "<u4")[0] for part in (code, fingerprint.numbers))
    return _checksum(code_word, data, jax.tree.leaves((objective.operands, objective.loss)))


@jax.jit  # compiled once for all functions that read arrays of these shapes
def _checksum(code_word: Array, data: Array, leaves: list[Array]) -> Array:
    for leaf in leaves:
        words = _words(replicated(jnp.asarray(leaf)))
        mixed = words + GOLDEN * lax.iota(jnp.uint32, words.size)
        for mixer in MIXERS:
            mixed = (mixed ^ (mixed >> 16)) * mixer
        data = jnp.uint32(data) * GOLDEN + (mixed ^ (mixed >> 16)).sum(dtype=jnp.uint32)
    return jnp.stack([jnp.uint32(code_word), jnp.uint32(data)])


def _words(leaf: Array) -> Array:
    """Return all the bits of an array as a vector of 32-bit words."""
    leaf = without_key(leaf)
    if jnp.iscomplexobj(leaf):
        leaf = jnp.stack([leaf.real, leaf.imag])
    if leaf.dtype.itemsize < 4:
        leaf = leaf.astype(jnp.float32)
    return lax.bitcast_convert_type(leaf, jnp.uint32).ravel()
