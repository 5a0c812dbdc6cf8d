"""Sample sizes that guarantee an accuracy, and their inverses.

They hold for independent, unweighted draws: forward samples, or the accepted draws of rejection
sampling. For weighted draws, use the standard errors.
"""

import math

from jaxbn.core.errors import JaxbnError, positive_number, whole_number


def hoeffding_sample_size(error: float, *, delta: float = 0.05) -> int:
    """Draws that keep a probability within `error`, except with chance `delta`.

    M >= ln(2 / delta) / (2 error^2).

    >>> import jaxbn
    >>> jaxbn.hoeffding_sample_size(0.01, delta=0.05)
    18445
    """
    return math.ceil(_log_odds(delta) / (2 * positive_number("error", error, below=1) ** 2))


def hoeffding_error(num_samples: int, *, delta: float = 0.05) -> float:
    """The absolute error that `num_samples` draws guarantee, except with chance `delta`.

    >>> import jaxbn
    >>> round(jaxbn.hoeffding_error(18_445), 3)
    0.01
    """
    return math.sqrt(_log_odds(delta) / (2 * whole_number("num_samples", num_samples)))


def chernoff_sample_size(relative_error: float, probability: float, *, delta: float = 0.05) -> int:
    """Draws that keep a probability of at least `probability` within `relative_error`.

    M >= 3 ln(2 / delta) / (probability relative_error^2), except with chance `delta`.

    >>> import jaxbn
    >>> jaxbn.chernoff_sample_size(0.1, 0.01, delta=0.05)
    110667
    """
    error = positive_number("relative_error", relative_error, below=1)
    return math.ceil(3 * _log_odds(delta) / (_probability(probability) * error**2))


def chernoff_error(num_samples: int, probability: float, *, delta: float = 0.05) -> float:
    """The relative error that `num_samples` draws guarantee, except with chance `delta`.

    This form of the bound holds only up to a relative error of 1. With fewer draws than that
    takes it guarantees nothing, and the result is infinite.

    >>> import jaxbn
    >>> round(jaxbn.chernoff_error(110_667, 0.01), 3)
    0.1
    """
    expected_hits = whole_number("num_samples", num_samples) * _probability(probability)
    error = math.sqrt(3 * _log_odds(delta) / expected_hits)
    return error if error <= 1 else math.inf


def _log_odds(delta: float) -> float:
    return math.log(2 / positive_number("delta", delta, below=1))


def _probability(probability: float) -> float:
    if positive_number("probability", probability) > 1:
        raise JaxbnError(f"probability must be at most 1, not {probability}.")
    return float(probability)
