import math

import pytest

import jaxbn


def test_textbook_sizes():
    assert jaxbn.hoeffding_sample_size(0.01, delta=0.05) == 18_445
    assert jaxbn.chernoff_sample_size(0.1, 0.01, delta=0.05) == 110_667


@pytest.mark.parametrize("error", [0.3, 0.05, 0.002])
def test_errors_invert_sizes(error):
    size = jaxbn.hoeffding_sample_size(error, delta=0.01)
    assert (
        jaxbn.hoeffding_error(size, delta=0.01)
        <= error
        < jaxbn.hoeffding_error(size - 1, delta=0.01)
    )
    size = jaxbn.chernoff_sample_size(error, 0.2)
    assert jaxbn.chernoff_error(size, 0.2) <= error < jaxbn.chernoff_error(size - 1, 0.2)


def test_chernoff_promises_nothing_outside_its_range():
    assert jaxbn.chernoff_error(10, 0.01) == math.inf


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: jaxbn.hoeffding_sample_size(0), "error"),
        (lambda: jaxbn.hoeffding_sample_size(0.1, delta=1), "delta"),
        (lambda: jaxbn.hoeffding_error(2.5), "num_samples"),
        (lambda: jaxbn.chernoff_sample_size(0.1, 1.5), "probability"),
        (lambda: jaxbn.chernoff_sample_size(math.nan, 0.5), "relative_error"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises(jaxbn.JaxbnError, match=name):
        call()
