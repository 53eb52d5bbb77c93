"""Uniform random numbers that can be read from any position of a named stream.

NumPy keeps SeedSequence and a bit generator's raw output the same from release to release, but
not the methods of Generator. So only the former are used.
"""

import hashlib
import operator

import numpy as np

from pipeline.arrays import Floats
from pipeline.errors import InputError


def uniforms(seed: int, stream: str, start: int, stop: int, width: int) -> Floats:
    """Rows start to stop − 1 of the stream, as (stop − start, width) numbers strictly inside (0, 1)."""
    seed, start, stop = operator.index(seed), operator.index(start), operator.index(stop)
    if seed < 0:
        raise InputError(f"seed must be 0 or more, but is {seed}.")
    if not 0 <= start <= stop:
        raise InputError(f"The rows to draw must satisfy 0 ≤ start ≤ stop, but are {start} to {stop}.")
    digest = hashlib.sha256(f"{seed}:{stream}".encode()).digest()
    generator = np.random.PCG64DXSM(np.random.SeedSequence(int.from_bytes(digest, "big")))
    generator.advance(start * width)
    raw = generator.random_raw((stop - start) * width)
    # The midpoints of 2^52 equal cells: exact in float64, symmetric about 1/2, and never 0 or 1.
    cells = (raw >> np.uint64(12)).view(np.int64).astype(np.float64)
    return ((cells + 0.5) * 2.0**-52).reshape(stop - start, width)
