"""Independent answers by brute force, from a network's public accessors alone."""

import numpy as np


def joint(net, evidence=None):
    """P(x, e) for every assignment, with an axis per variable in declared order."""
    axis = {name: index for index, name in enumerate(net.variables)}
    operands = []
    if hasattr(net, "factors"):
        factors = [*net.factors, *(((name,), np.ones(len(net.states(name)))) for name in axis)]
    else:
        factors = [((*net.parents(name), name), net.table(name)) for name in axis]
    for names, values in factors:
        operands += [np.asarray(values, float), [axis[name] for name in names]]
    for name, value in (evidence or {}).items():
        allowed = value if isinstance(value, set | list) else {value}
        weights = (
            value if isinstance(value, list) else [state in allowed for state in net.states(name)]
        )
        operands += [np.array(weights, float), [axis[name]]]
    total = np.ones([1] * len(axis))
    for values, axes in zip(operands[::2], operands[1::2], strict=True):
        shape = [values.shape[axes.index(i)] if i in axes else 1 for i in range(len(axis))]
        total = total * values.transpose(np.argsort(axes)).reshape(shape)
    return total


def marginal(net, evidence, *names):
    table = joint(net, evidence)
    summed = np.einsum(table, range(table.ndim), [net.variables.index(name) for name in names])
    return summed / table.sum()


def log_evidence(net, evidence):
    return np.log(joint(net, evidence).sum())


def assert_within(value, stderr, expected, *, sigmas=4.0, stderr_below=np.inf):
    """The error bar is bounded too, so that a wide one cannot pass a wrong answer."""
    value, stderr = np.asarray(value, float), np.asarray(stderr, float)
    assert value.shape == np.shape(expected)
    assert np.all(stderr < stderr_below), stderr
    rounding = 2e-6 * np.maximum(1, np.abs(expected))
    assert np.all(np.abs(value - expected) <= sigmas * stderr + rounding), (value, stderr, expected)


def assert_posterior(post, net, evidence, **bounds):
    for target in post:
        names = [target] if isinstance(target, str) else target
        assert_within(post[target], post.stderr[target], marginal(net, evidence, *names), **bounds)
    sigmas = bounds.get("sigmas", 4.0)
    assert_within(
        post.log_evidence, post.log_evidence_stderr, log_evidence(net, evidence), sigmas=sigmas
    )
