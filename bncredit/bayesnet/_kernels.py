"""Kernel decorators and counter-based random numbers."""

import numpy as np

from bncredit._jit import kernel, split_mix

# These kernels work in arrays that Python owns, so Numba need not count references to them,
# which would cost more than the work in a small family.
lean_kernel = kernel(_nrt=False, no_cfunc_wrapper=True)
# As above, for kernels that only other kernels call. It spares compiling an entry from Python.
inner_kernel = kernel(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)


@inner_kernel
def random_bits(seed: int, position: int) -> np.uint64:
    """Output number `position` of the SplitMix64 generator started at `seed`."""
    return split_mix(np.uint64(seed), np.uint64(position + 1))


@inner_kernel
def random_unit(seed: int, position: int) -> float:
    """A uniform number in [0, 1)."""
    return float(np.int64(random_bits(seed, position) >> np.uint64(11))) * 2.0**-53
