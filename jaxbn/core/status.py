"""How a computation ended, as a code that can pass through `jit`."""

import enum


class Status(enum.IntEnum):
    """Compare a result's `status` array with these. Larger codes are worse.

    Called eagerly on one case, `UNRELIABLE` warns and the two worse codes raise. Under `jit` or
    `vmap`, and in a batch, they are only reported, and the failed case's estimates are NaN.
    """

    OK = 0
    UNRELIABLE = 1  # too few effective draws, or weights with a heavy tail
    NO_WEIGHT = 2  # the evidence is impossible, or no draw agreed with it
    INVALID_INPUT = 3  # a code out of range, a row that is no distribution, a bad proposal
