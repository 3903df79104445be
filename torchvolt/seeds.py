"""Random streams that depend on their keys alone."""

import zlib

import numpy as np

from torchvolt.errors import InputError


def stream(purpose: str, seed: int, *keys: int) -> np.random.Generator:
    """The generator for one purpose and, through `keys`, one guess, day or step.

    Drawn on the host, so that a result depends neither on the device nor on the rest of the batch.
    """
    if seed < 0:
        raise InputError(f"seed must not be negative, got {seed}")
    return np.random.default_rng([zlib.crc32(purpose.encode()), seed, *keys])
