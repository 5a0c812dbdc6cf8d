import functools

import numpy as np
import pytest

from jaxbn.montecarlo.moments import means_and_variances, merged, moments_of, no_moments


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e9, 1), (0, 1e-100), (5, 1e100)])
def test_merged_parts_give_the_delta_methods_figures_for_the_whole(offset, scale):
    rng = np.random.default_rng(0)
    plain = rng.gamma(2, size=(5, 200)) + 30 * rng.normal(size=(5, 1))
    plain[1] = 3  # a part with no spread
    logs = rng.normal(size=plain.shape) + np.array([[-np.inf], [-2], [-40], [1], [0]])
    weights = np.exp(logs - logs.max())

    def add(total, row):
        peak = weights[row].max()
        own = moments_of(offset + scale * plain[row][None], np.sqrt(weights[row] / (peak or 1)))
        return merged(total, own, 0.0, logs[row].max() - logs.max())

    total = functools.reduce(add, range(5), no_moments(1, np.dtype(float)))
    mean, variance = means_and_variances(total)
    shares, unit = weights / weights.sum(), total.unit[0] / scale
    errors = plain - (shares * plain).sum()
    spread, of_mean = (shares * errors**2).sum(), (shares**2 * errors**2).sum()
    of_variance = (shares**2 * (errors**2 - spread) ** 2).sum() + 2 * of_mean**2
    found = [
        (total.centre[0] - offset) / scale + unit * mean.value[0],
        unit * mean.stderr[0],
        unit**2 * variance.value[0],
        unit**2 * variance.stderr[0],
    ]
    np.testing.assert_allclose(
        found, [(shares * plain).sum(), of_mean**0.5, spread, of_variance**0.5], rtol=1e-6
    )
