"""Every call gives one answer, however the user's program wraps it."""

import contextlib

import jax
import pytest

from tests.programs.calls import CALLS, assert_same, on_device

# A traced proposal cannot rely on the evidence, so it has other tables, and gives other draws.
PLANNED_BY_EVIDENCE = {
    "mini_bucket",
    "collapsed",
    "mutilated",
    "exact_proposal",
    "epis_bn_proposal",
}
LEARNT = {"ais_bn_proposal", "tune_proposal"}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_eager_jitted_and_closed_over(key, name):
    call, *arguments = CALLS[name]
    eager, arrays = call(key, *arguments), on_device(arguments)
    assert_same(jax.jit(lambda key: call(key, *arrays))(key), eager)
    jitted = jax.jit(call)(key, *arrays)
    if name in LEARNT:
        pick = lambda result: getattr(result, "proposal", result).tables["v0"]  # noqa: E731
        assert abs(pick(jitted).probs - pick(eager).probs).max() < 0.15
    elif name in PLANNED_BY_EVIDENCE:
        for target in eager:
            assert (abs(jitted[target] - eager[target]) <= 6 * eager.stderr[target]).all()
    else:
        assert_same(jitted, eager)


@pytest.mark.parametrize("name", CALLS)
def test_under_all_debugging_modes(key, name):
    call, *arguments = CALLS[name]
    expected = call(key, *arguments)
    with contextlib.ExitStack() as stack:
        for mode in (
            jax.disable_jit(),
            jax.debug_nans(True),
            jax.debug_infs(True),
            jax.numpy_rank_promotion("raise"),
            jax.numpy_dtype_promotion("strict"),
        ):
            stack.enter_context(mode)
        found = call(key, *arguments)
    assert_same(found, expected)
