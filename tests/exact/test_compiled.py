"""The compiled elimination: its tiles, its range, its derivatives, and where it runs."""

import dataclasses
import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbn
from jaxbn import MarkovNetwork, Network, Status, Table
from jaxbn.exact import host, tiles
from jaxbn.exact.blueprint import Blueprint
from jaxbn.exact.circuit import CPU, Circuit, program_for
from jaxbn.exact.contractions import Tree
from jaxbn.exact.problem import whole_tables
from jaxbn.exact.solver import Cases, maximise
from jaxbn.model.base import structure_of
from jaxbn.model.flat import flat_tables
from tests import models
from tests.compiles import assert_compiles
from tests.reference import assert_posterior

exact = functools.partial(jaxbn.query, jax.random.key(0), method="exact")


def joint_of(net, xp=np):
    structure = structure_of(net)
    operands = [
        x for pair in zip(jax.tree.leaves(net), structure.scopes, strict=True) for x in pair
    ]
    return xp.einsum(*operands, range(len(structure.domain)))


@settings(max_examples=60)
@given(st.integers(0, 2**31), st.sampled_from([4, 8, 64]), st.integers(1, 4), st.booleans())
def test_every_tiling_gives_the_total_and_its_derivatives(seed, tile, width, listed):
    rng = np.random.default_rng(seed)
    sizes = [*rng.integers(2, 6, 5).tolist(), int(rng.choice([7, 131, 200]))]
    scopes = [tuple(rng.permutation(6)[: rng.integers(4)].tolist()) for _ in range(7)]
    values = [rng.random([sizes[v] for v in s]) * (rng.random() < 0.95) for s in scopes]
    tree = Tree(scopes, sizes, rng.permutation(6).tolist())
    derivatives = tree.derivatives(range(1, 8))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "_MOST_PRODUCTS_LISTED", 2**19 * listed)
        tiling = tiles.tiled(tree, [tree.root, *derivatives], tile, width)
    rows = np.full(tiling.num_rows, np.nan)
    leaves = np.concatenate([[0, 1], *map(np.ravel, values)])
    rows[: len(leaves)] = leaves
    host.run_steps(rows, host.steps_of(tiling))

    def total(leaves, keep=()):
        return np.einsum(*itertools.chain(*zip(leaves, scopes, strict=True)), keep, optimize=True)

    assert rows[tiling.starts[tree.root]] == pytest.approx(total(values))
    for at, tensor in enumerate(derivatives):
        expected = total([*values[:at], np.ones_like(values[at]), *values[at + 1 :]], scopes[at])
        np.testing.assert_allclose(rows[tiling.starts[tensor] :][: expected.size], expected.ravel())


def test_huge_clusters_keep_few_indices_and_use_their_storage_again():
    side = 16
    edges = [(v, v + 1) for v in range(side**2) if (v + 1) % side]
    edges += [(v, v + side) for v in range(side**2 - side)]
    tiling = program_for(Circuit([edges, []], (2,) * side**2, range(side**2)), (), CPU, 1).tiling
    all_messages = (side**2 - 2 * side) * 2**side
    assert tiling.num_rows < all_messages / 20
    assert tiling.patterns.size + tiling.steps.bases.size < all_messages / 5


def test_the_compiled_program_does_not_grow_with_the_network():
    def operations(side):
        net = models.grid(np.random.default_rng(0), side)
        text = jax.jit(lambda e: exact(net, e)).lower(net.evidence({})).as_text()
        return text.count("stablehlo.")

    assert operations(9) < 1.1 * operations(3)


@pytest.mark.parametrize("count", [600, 5000])
def test_compiled_batches_equal_enumeration(count):
    rng = np.random.default_rng(count)
    net = models.random_network(rng, 8, least_states=3)
    cases = [models.random_evidence(rng, net, 3) | {"v7": "s0"} for _ in range(7)]
    targets = [*net.variables, ("v7", "v0", "v3")]
    post = exact(net, [cases[row % 7] for row in range(count)], targets=targets)
    for row in (*range(7), count - 1):
        assert_posterior(jax.tree.map(lambda x, at=row: x[at], post), net, cases[row % 7])


def opposed(count, rare):
    """Each half of the findings alone favours one state by rare^count."""
    rows = {"up": [[1 - rare, rare], [0.5, 0.5]], "down": [[0.5, 0.5], [1 - rare, rare]]}
    children = {f"{way}{i}": Table(rows[way], parents=[way]) for way in rows for i in range(count)}
    return Network({"up": Table([0.3, 0.7]), "down": Table(np.eye(2), parents=["up"]), **children})


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_rows_that_underflow_and_rows_that_do_not_share_a_batch(wrap):
    net = opposed(60, 1e-9)
    codes = np.full((700, 122), -1)
    codes[[3, 690], 2:], codes[5, 2:5] = 1, 1
    post = wrap(exact)(net, net.evidence(codes=codes))
    odds = 0.3 / 0.7 * np.array([1, 1, 1, 2e-9**3])
    np.testing.assert_allclose(post["up"][np.array([0, 3, 690, 5]), 0], odds / (1 + odds), 1e-5)
    np.testing.assert_allclose(post.log_evidence[690], 60 * np.log(0.5e-9), rtol=1e-6)
    assert (post.status == Status.OK).all()


def test_known_numbers_beyond_float32_survive_a_compiled_batch():
    net = MarkovNetwork(
        {"a": 2, "b": 2, **{f"c{i}": 60 for i in range(2)}},
        [
            ("a", [1e-200, 1e100]),
            (("a", "b"), [[1e150, 2e150], [3e-150, 0]]),
            (("c0", "c1"), np.eye(60)),
        ],
    )
    post = exact(net, [{"c0": 0}, {"b": [1e-90, 2e-90]}] * 300)
    np.testing.assert_allclose(post["a"][:2, 0], [3 / 6, 5 / 8], rtol=1e-6)
    np.testing.assert_allclose(post.log_evidence[:2], np.log([6e-50, 480e-140]), rtol=1e-6)


def test_a_variable_with_thousands_of_states_sums_accurately():
    size = 30011
    rows = np.tile([0.1, 0.9], (size, 1))
    net = Network({"a": Table(np.full(size, 1 / size)), "b": Table(rows, parents=["a"])})
    post = jax.jit(exact)(net, net.evidence({"b": 0}))
    assert post.log_evidence == pytest.approx(np.log(0.1), abs=5e-6)


@pytest.mark.slow
class TestDerivatives:
    rng = np.random.default_rng(5)
    scopes = (("a", "b"), ("c", "b"), ("c", "a", "d"), ("d",))
    sizes = {"a": 2, "b": 3, "c": 2, "d": 2}  # noqa: RUF012
    start = jnp.asarray(rng.uniform(0.2, 1, 25) * (np.arange(25) % 7 > 0))
    codes = np.array([[-1, 1, -1, -1], [0, -1, -1, -1], [-1, -1, -1, -1]] * 12)

    def net(self, x):
        shapes = [[self.sizes[v] for v in scope] for scope in self.scopes]
        parts = jnp.split(x[:22], [6, 12, 20])
        return MarkovNetwork(
            self.sizes, list(zip(self.scopes, map(jnp.reshape, parts, shapes), strict=True))
        )

    def ours(self, x, codes):
        net = self.net(x)
        evidence = net.evidence(codes=codes)
        likelihoods = {"b": jnp.broadcast_to(x[22:], (*evidence.batch_shape, 3))}
        post = exact(net, dataclasses.replace(evidence, likelihoods=likelihoods))
        return (post.log_evidence * (1 + post["d"][..., 0] ** 2)).sum()

    def enumerated(self, x, codes):
        def one(code):
            joint = joint_of(self.net(x), jnp) * x[22:, None, None]
            for axis, size in enumerate(joint.shape):
                allowed = (code[axis] < 0) | (code[axis] == jnp.arange(size))
                joint = joint * allowed.reshape(-1, *[1] * (3 - axis))
            return jnp.log(joint.sum()) * (1 + (joint[..., 0].sum() / joint.sum()) ** 2)

        return jax.vmap(one)(jnp.reshape(codes, (-1, 4))).sum()

    @pytest.mark.parametrize(
        "transform",
        [
            lambda f, x, codes: jax.grad(f)(x, codes),
            lambda f, x, codes: jax.jacfwd(f)(x, codes[:2]),
            lambda f, x, codes: jax.hessian(f)(x, codes[0]),
            lambda f, x, codes: jax.grad(lambda x: jax.grad(f)(x, codes[:3]) @ x**2)(x),
            lambda f, x, codes: jax.vmap(jax.grad(f), (None, 0))(x, codes),
            lambda f, x, codes: jax.grad(lambda x: jax.vmap(f, (None, 0))(x, codes).sum())(x),
            lambda f, x, codes: jax.vmap(jax.grad(f), (0, None))(x + codes[:5, :1] + 1, codes[:9]),
        ],
        ids=["grad", "forward", "hessian", "grad of grad", "each case", "of vmap", "each model"],
    )
    def test_they_equal_those_of_enumeration_with_zeros_among_the_entries(self, transform):
        found, expected = (
            jax.jit(functools.partial(transform, f))(self.start, self.codes)
            for f in (self.ours, self.enumerated)
        )
        np.testing.assert_allclose(found, expected, atol=2e-5 * abs(expected).max())


def test_gradients_survive_evidence_far_below_the_floats():
    net = opposed(30, 1e-9)
    evidence = dict.fromkeys(net.variables[2:], 1)
    gradient = jax.jit(jax.grad(lambda net: exact(net, evidence)["up"][0]))(net)
    np.testing.assert_allclose(gradient.table("up"), [0.7, -0.3], rtol=1e-4)
    np.testing.assert_allclose(gradient.table("up0")[:, 1], [0.21e9, -0.42], rtol=1e-4)


def test_an_impossible_row_adds_nothing_to_a_gradient():
    net = models.copies()

    def total(net, codes):
        logs = exact(net, net.evidence(codes=codes)).log_evidence
        return jnp.where(logs > -np.inf, logs, 0).sum()

    gradient = jax.jit(jax.grad(total))(net, np.array([[-1, 1], [0, 1]]))
    np.testing.assert_allclose(gradient.table("A"), [0, 1 / 0.7], rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_maxima_equal_enumeration_and_their_states_attain_them(seed):
    rng = np.random.default_rng(seed)
    net = models.random_network(rng, 7, least_states=2)
    if seed % 2:  # every assignment then ties with another
        net = jax.tree.map(lambda t: np.round(t * 2 + 0.1) + 0.5, net)
        net = jax.tree.map(lambda t: t / t.sum(axis=-1, keepdims=True), net)
    maximised = list(range(7)) if seed < 2 else [0, 2, 5]
    outline = whole_tables(structure_of(net), range(7))
    solver = Blueprint(outline, [], weighted=[6], maximised=maximised).solver
    codes = np.array([[-1] * 6 + [code] for code in (-1, 0, 1)], np.int32)
    found = jax.jit(maximise)(solver, flat_tables(net).entries, Cases(codes))
    for code, log_best, states in zip(codes[:, 6], *jax.device_get(found), strict=True):
        joint = joint_of(net) * ((code < 0) | (code == np.arange(joint_of(net).shape[6])))
        joint = joint.sum(axis=tuple(set(range(7)) - set(maximised)))
        assert np.exp(log_best) == pytest.approx(joint.max(), rel=1e-5)
        assert joint[tuple(states[maximised])] == pytest.approx(joint.max(), rel=1e-5)


def test_repeated_queries_plan_and_compile_nothing(monkeypatch):
    rng = np.random.default_rng(0)
    net = Network(
        {"x0": Table([0.4, 0.6])}
        | {f"x{i}": Table(rng.dirichlet([1, 1], 2), parents=[f"x{i - 1}"]) for i in range(1, 200)}
    )
    first = [dict(exact(net, {"x7": 1}).marginals) for _ in range(3)]
    np.testing.assert_allclose(*([post[name] for name in post] for post in first[::2]), rtol=2e-7)
    monkeypatch.setattr("jaxbn.exact.ordering._Graph", None)
    monkeypatch.setattr("jaxbn.exact.circuit.Tree", None)
    with assert_compiles(0):
        post = exact(net, {"x100": 0, "x199": 1})
        marginals = [post[name] for name in net.variables]
    assert all(isinstance(marginal, jax.Array) for marginal in marginals)
    assert marginals[100].tolist() == [1, 0]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(post))["x5"], marginals[5])


def test_a_table_that_is_changed_in_place_is_read_again():
    prior = np.array([0.5, 0.5])
    net = jax.tree.map(lambda _: prior, Network({"a": Table(prior)}))
    assert exact(net)["a"].tolist() == [0.5, 0.5]
    prior[:] = 0.25, 0.75
    assert exact(net)["a"].tolist() == [0.25, 0.75]


@pytest.mark.slow
def test_em_on_the_device_takes_the_step_that_family_marginals_give():
    rng = np.random.default_rng(1)
    net = models.random_network(rng, 12, least_states=3, zeros=0)
    codes = np.array(
        jaxbn.forward_sample(jax.random.key(1), net, num_samples=3000).as_evidence().codes
    )
    inner = [net.variables.index(p) for name in net.variables for p in net.parents(name)]
    codes[:, inner] = np.where(rng.random((3000, len(inner))) < 0.4, -1, codes[:, inner])
    data = net.evidence(codes=codes)
    with pytest.warns(jaxbn.JaxbnWarning, match="settled"):
        fitted = jaxbn.fit_tables(net, data, max_steps=1).network
    families = [(*net.parents(name), name) for name in net.variables]
    post = exact(net, data, targets=families)
    for family in families:
        counts = np.sum(np.asarray(post[family], float), axis=0) + 1
        expected = counts / counts.sum(axis=-1, keepdims=True)
        np.testing.assert_allclose(fitted.table(family[-1]), expected, rtol=2e-5)


@pytest.mark.slow
def test_a_derivative_that_overflows_plain_floats_is_made_again():
    def logs(heat):
        net = MarkovNetwork(
            {"a": 2, "b": 2}, [(("a", "b"), jnp.exp(np.array([[20, -1], [-2, 19]]) / heat))]
        )
        return exact(net, net.evidence(codes={"b": np.arange(32) % 2})).log_evidence

    slopes = jax.jit(lambda heat: jax.jvp(logs, (heat,), (1.0,))[1])(1.0)
    np.testing.assert_allclose(slopes[:2], [-20, -19], rtol=1e-5)


def test_derivatives_beyond_the_floats_keep_their_sign_and_stay_finite():
    signs = {f"s{i}": Table([[1 - 1e-5, 1e-5], [0.5, 0.5]], parents=["h"]) for i in range(10)}

    def answer(prior):
        net = Network(
            {"h": Table(prior), "c": Table([[0.25, 0.75], [0.2, 0.8]], parents=["h"]), **signs}
        )
        post = exact(net, [dict.fromkeys(signs, 1)] * 3)
        return jnp.stack([post.log_evidence.sum(), post["c"][0, 0]])

    slopes = jax.jit(jax.jacrev(answer))(jnp.array([1.0, 0.0]))[:, 1]
    assert 1e38 < slopes[0] < np.inf
    assert -np.inf < slopes[1] < -1e38


def test_a_known_likelihood_keeps_its_range_beside_a_traced_one():
    net = Network({"a": Table([0.5, 0.5]), "b": Table(np.eye(2), parents=["a"])})
    post = jax.jit(lambda soft: exact(net, {"a": soft, "b": [1, 1e-60]}))(np.array([0, 1.0]))
    assert (post.status, post["a"].tolist()) == (Status.OK, [0, 1])
    assert post.log_evidence == pytest.approx(np.log(0.5e-60))


def test_subnormal_factors():
    net = MarkovNetwork({"a": 2, "b": 2}, [(("a", "b"), 1e-310 * np.array([[1, 2], [3, 4]]))])
    np.testing.assert_allclose(
        exact(net, targets=[("a", "b")])["a", "b"], [[0.1, 0.2], [0.3, 0.4]], 1e-6
    )


@pytest.mark.slow
def test_em_from_a_tiny_entry_that_every_row_needs():
    children = {f"c{i}": Table([[0.3, 0.7], [0.6, 0.4]], parents=["h"]) for i in range(24)}
    net = Network(
        {"h": Table([1, 1e-36]), "y": Table([[1, 0], [0.5, 0.5]], parents=["h"]), **children}
    )
    codes = np.random.default_rng(0).integers(-1, 2, (9998, 26))
    codes[:, :2] = -1, 1
    with pytest.warns(jaxbn.JaxbnWarning, match="settled"):
        fit = jaxbn.fit_tables(net, net.evidence(codes=codes), max_steps=1)
    np.testing.assert_allclose(fit.network.table("h"), [1e-4, 1 - 1e-4], rtol=1e-4)
