import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, MarkovNetwork, Network, Status, Table
from jaxbn.exact.ordering import good_order, greedy_order
from jaxbn.exact.plan import junction_plan
from jaxbn.exact.tensors import summed_to
from tests import models, reference
from tests.compiles import assert_compiles
from tests.reference import assert_posterior

exact = functools.partial(jaxbn.query, jax.random.key(0), method="exact")


def random_query(seed, size=9):
    rng = np.random.default_rng(seed)
    net = models.random_network(rng, rng.integers(2, size))
    names = rng.permutation(net.variables).tolist()
    return rng, net, [*names[: rng.integers(1, size)], tuple(names[-3:])]


def row_of(post, row):
    return jax.tree.map(lambda leaf: leaf[row], post)


@pytest.mark.slow
@settings(max_examples=150)
@given(st.integers(0, 2**31))
def test_one_case_and_batches_equal_enumeration(seed):
    rng, net, targets = random_query(seed)
    cases = [models.random_evidence(rng, net, rng.integers(5)) for _ in range(3)]
    assert_posterior(exact(net, cases[0], targets=targets), net, cases[0], stderr_below=1e-30)
    for batch in (cases, cases[:1] * 2):
        post = jax.device_get(exact(net, batch, targets=targets))
        for row, case in enumerate(batch):
            assert_posterior(row_of(post, row), net, case, stderr_below=1e-30)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_jit_and_vmap_equal_enumeration(seed):
    rng, net, targets = random_query(seed)
    cases = [models.random_evidence(rng, net, 3) for _ in range(3)]
    run, batch = functools.partial(exact, targets=targets), net.evidence(cases)
    for post in (jax.jit(run)(net, batch), jax.jit(jax.vmap(run, (None, 0)))(net, batch)):
        for row, case in enumerate(cases):
            assert_posterior(row_of(jax.device_get(post), row), net, case)
    assert_posterior(jax.jit(lambda net: run(net, cases[0]))(net), net, cases[0])


def test_a_batch_longer_than_a_block_keeps_its_order_and_marks_bad_rows():
    net = models.copies()
    codes = np.tile([[-1, 1], [0, 1], [-1, -1], [0, 5], [0, -1]], (1000, 1))
    with pytest.warns(JaxbnWarning, match="1,000 NO_WEIGHT .*1,000 INVALID_INPUT"):
        eager = exact(net, net.evidence(codes=codes))
    compiled = jax.jit(exact)
    for post in (eager, compiled(net, net.evidence(codes=codes))):
        assert post.status.tolist() == [0, Status.NO_WEIGHT, 0, Status.INVALID_INPUT, 0] * 1000
        np.testing.assert_allclose(post["A"][:, 1], [1, np.nan, 0.7, np.nan, 0] * 1000, rtol=1e-6)
    with assert_compiles(0):
        compiled(net.replace({"A": Table([0.5, 0.5])}), net.evidence(codes=codes[::-1]))


@pytest.mark.parametrize(("count", "wrap"), [(200, lambda f: f), (8, jax.jit)])
def test_opposing_evidence_does_not_underflow(count, wrap):
    """Each half alone favours one state by more than the float range holds."""
    rows = {"up": [[1 - 1e-9, 1e-9], [0.5, 0.5]], "down": [[0.5, 0.5], [1 - 1e-9, 1e-9]]}
    children = {f"{way}{i}": Table(rows[way], parents=[way]) for way in rows for i in range(count)}
    copy = Table(np.eye(2), parents=["up"])
    net = Network({"up": Table([0.3, 0.7]), "down": copy, **children})
    post = wrap(lambda net: exact(net, dict.fromkeys(children, 1), targets="up"))(net)
    np.testing.assert_allclose(post["up"], [0.3, 0.7], rtol=1e-4)
    assert post.log_evidence == pytest.approx(count * np.log(0.5e-9))


def test_tiny_evidence_in_float32():
    net, evidence = models.twenty_rare_children()
    assert jax.jit(exact)(net, net.evidence(evidence)).log_evidence == pytest.approx(-124.985308)


def test_gradients_are_right_even_at_zeros():
    net = Network(
        {"C": Table([0.8, 0.2, 0]), "E": Table([[0.9, 0.1], [0.3, 0.7], [0.6, 0.4]], parents=["C"])}
    )
    for evidence in ({"E": 1}, net.evidence({"E": 1})):
        gradient = jax.jit(jax.grad(lambda net, e=evidence: exact(net, e).log_evidence))(net)
        assert gradient.table("E")[1, 1] == pytest.approx(0.909091)
        np.testing.assert_allclose(gradient.table("C"), np.array([0.1, 0.7, 0.4]) / 0.22, rtol=1e-5)


def test_gradients_of_marginals_equal_those_of_enumeration():
    rng = np.random.default_rng(4)
    net = models.random_network(rng, 5, least_states=2, zeros=0.3)
    evidence = net.evidence({"v4": rng.uniform(0.1, 1, len(net.states("v4")))})

    def by_enumeration(net, evidence):
        operands = [evidence.likelihoods["v4"], [4]]
        for name in net.variables:
            operands += [net.table(name), [int(v[1]) for v in (*net.parents(name), name)]]
        marginal = jnp.einsum(*operands, [1])
        return marginal[0] / marginal.sum() + jnp.log(marginal.sum())

    def by_elimination(net, evidence):
        post = exact(net, evidence)
        return post["v1"][0] + post.log_evidence

    ours, theirs = (
        jax.jit(jax.grad(f, (0, 1), allow_int=True))(net, evidence)
        for f in (by_elimination, by_enumeration)
    )
    for found, expected in zip(
        jax.tree.leaves((ours[0], ours[1].likelihoods)),
        jax.tree.leaves((theirs[0], theirs[1].likelihoods)),
        strict=True,
    ):
        np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.slow
def test_over_budget_it_gives_the_size_that_would_do():
    net = models.grid(np.random.default_rng(0), 4)
    with pytest.raises(JaxbnError, match="needs max_table_size=32, and has 16"):
        exact(net, max_table_size=16)
    assert_posterior(exact(net, max_table_size=32), net, {})
    with pytest.raises(JaxbnError, match="needs max_table_size"):
        exact(models.grid(np.random.default_rng(0), 50))


def test_orders_find_a_grids_width_and_cope_with_a_hub():
    side = 20
    edges = [(v, v + 1) for v in range(side**2) if (v + 1) % side] + [
        (v, v + side) for v in range(side**2 - side)
    ]
    sizes = (2,) * side**2
    assert junction_plan(edges, sizes, good_order(tuple(edges), sizes)).largest == 2 ** (side + 1)
    assert max(greedy_order([(0, leaf) for leaf in range(1, 5000)], (3,) * 5000).table_sizes) == 9


@given(
    st.lists(st.tuples(st.integers(1, 5), st.booleans()), min_size=5, max_size=8),
    st.sampled_from([1, 3, 40]),
)
def test_fast_sums_equal_numpy(axes, cases):
    table = np.random.default_rng(0).random([*(size for size, _ in axes), cases])
    keep = [axis for axis, (_, kept) in enumerate(axes) if kept]
    expected = np.einsum(table, range(table.ndim), [*keep, len(axes)])
    np.testing.assert_allclose(summed_to(table, tuple(range(len(axes))), keep), expected)


def test_markov_networks_are_not_normalised():
    net = MarkovNetwork(
        {"a": 2, "b": ["x", "y", "z"], "alone": 3, "one": 1},
        [(("b", "a"), [[1, 2], [3, 0], [5, 6]]), ((), 10.0), ("a", [1e30, 2e30])],
    )
    for evidence in ({}, {"b": "y"}, {"b": {"x", "z"}, "alone": [1, 2, 3]}):
        assert_posterior(exact(net, evidence), net, evidence)
    assert_posterior(jax.jit(exact)(net, net.evidence({"a": 1})), net, {"a": 1})
    assert reference.log_evidence(net, {}) == pytest.approx(np.log(25e30 * 10 * 3))


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (("a", [1, -1]), "-1.0 at .a=1"),
        (("a", [1, 2, 3]), "shape"),
        ((("a", "a"), np.eye(2)), "twice"),
        (("z", [1]), "no variable"),
        ([1, 2], "pair"),
    ],
)
def test_bad_factors(factor, message):
    with pytest.raises(JaxbnError, match=message):
        MarkovNetwork({"a": 2}, [factor])


@pytest.mark.slow
def test_auto_is_right_on_every_unlikely_case(key, corpus):
    for path in sorted(corpus.glob("cases/*.json")):
        (case,) = (case for case in json.loads(path.read_text()) if case["kind"] == "unlikely")
        post = jaxbn.query(
            key, jaxbn.load(corpus / f"bnlearn/{path.stem}.bif.gz"), case["evidence"]
        )
        assert post.log_evidence == pytest.approx(case["log_evidence"], rel=1e-6)
        for name, expected in case["marginals"].items():
            np.testing.assert_allclose(post[name], expected, atol=1e-6)
