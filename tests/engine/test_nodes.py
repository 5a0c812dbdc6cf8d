import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxbn
from jaxbn import (
    Deterministic,
    Gaussian,
    JaxbnError,
    Network,
    NoisyMax,
    NoisyOr,
    Softmax,
    Status,
    Table,
)
from jaxbn.engine.sources.node_program import node_program
from tests import reference
from tests.cli.test_commands import run
from tests.filtering.known import over_keys
from tests.reference import assert_within


def mixture(mean=3.0):
    return Network(
        {"C": Table([0.8, 0.2], states=["no", "yes"]), "X": Gaussian([0, mean], 1, parents=["C"])}
    )


CHAIN = Network(
    {
        "z": Gaussian(
            [[1, 2, 3], [4, 5, 6]],
            [[1, 1, 1], [1, 1, 2]],
            weights=np.arange(12.0).reshape(2, 3, 2) / 10,
            parents=["a", "y", "b", "x"],
        ),
        "a": Table([0.5, 0.5]),
        "b": Table([0.2, 0.3, 0.5]),
        "x": Gaussian(1000, 1),
        "y": Gaussian(500, 0.5, weights=[-0.5], parents=["x"]),
    }
)


@pytest.mark.slow
def test_the_textbook_mixture_in_a_batch_and_under_jit(key):
    net, cases = mixture(), [{"X": 2}, {"C": "yes"}, {"C": [1, 4]}]
    for post in (jaxbn.query(key, net, cases), jax.jit(jaxbn.query)(key, net, net.evidence(cases))):
        assert_within(
            post["C"][:, 1], post.stderr["C"][:, 1], [0.528396, 1, 0.5], stderr_below=0.003
        )
        assert_within(
            post.log_evidence[0], post.log_evidence_stderr[0], -2.390467, stderr_below=0.004
        )
        assert_within(post["X"], post.stderr["X"], [[2, 0], [3, 1], [1.5, 3.25]], stderr_below=0.02)
    assert net.log_prob({"C": "yes", "X": 2}) == pytest.approx(np.log(0.2) + stats.norm.logpdf(-1))


@pytest.mark.slow
def test_a_conditional_gaussian_posterior_far_from_zero(key):
    evidence = {"a": 1, "b": 2, "z": 1108.0}
    # z = 6 + y + 1.1 x + N(0, 4), and y = 500 - x / 2 + N(0, 1 / 4).
    variance = 1 / (1 + 0.6**2 / 4.25)
    expected = [1000 + variance * 0.6 * 2 / 4.25, variance]
    post = jaxbn.query(key, CHAIN, evidence, targets="x")
    assert_within(post["x"], post.stderr["x"], expected, stderr_below=0.01)
    assert_within(
        post.log_evidence, post.log_evidence_stderr, np.log(0.25 * stats.norm.pdf(2, 0, 4.61**0.5))
    )
    draws = jaxbn.importance_sample(
        key, CHAIN, evidence, {"x": Gaussian(1000.5, 1.3)}, num_samples=100_000
    )
    assert_within(*draws.marginal("x"), expected, stderr_below=0.01)
    np.testing.assert_allclose(
        draws.quantile("x", [0.1, 0.9]),
        stats.norm.ppf([0.1, 0.9], expected[0], variance**0.5),
        atol=0.03,
    )
    assert draws.to_frame()["z"].unique().tolist() == [1108]


@pytest.mark.slow
def test_moments_are_right_when_their_centre_comes_late_and_from_one_draw(key, optimised):
    rare = Table([1 - 4e-5, 4e-5])
    net = Network({"r": rare, "e": Table(np.eye(2), parents=["r"]), "x": Gaussian(1000, 2)})
    keys = jax.random.split(key, 4)
    for post in (
        jaxbn.query(
            key, net, {"e": 1}, targets="x", method="likelihood_weighting", num_samples=10**7
        )
        for key in keys
    ):
        assert_within(post["x"], post.stderr["x"], [1000, 4], stderr_below=0.8)


@pytest.mark.slow
def test_softmax_deterministic_nodes_and_interventions(key):
    net = Network(
        {
            "x": Gaussian(0.5, 1),
            "square": Deterministic(jnp.square, parents=["x"]),
            "is_big": Deterministic(lambda x: x > 1, parents=["x"], states=["no", "yes"]),
            "s": Softmax([0, 1, -1], [[0], [-2], [1]], parents=["square"]),
        }
    )
    expected = integrate.quad_vec(
        lambda x: stats.norm.pdf(x, 0.5) * special.softmax([0, 1 - 2 * x * x, x * x - 1]), 1, 9
    )[0]
    post = jaxbn.query(key, net, {"is_big": "yes"})
    assert_within(post["s"], post.stderr["s"], expected / expected.sum(), stderr_below=0.004)
    draws = jaxbn.forward_sample(key, net.do(x=1.0), num_samples=50_000)
    assert_within(*draws.marginal("s"), special.softmax([0, -1, 0]), stderr_below=0.003)
    with pytest.raises(JaxbnError, match="cannot be observed"):
        jaxbn.query(key, net, {"square": 2.0})
    with pytest.raises(JaxbnError, match="'exact' does not apply"):
        jaxbn.query(key, net, method="exact")


def test_a_noisy_or_of_forty_parents_needs_no_table(key):
    causes = {f"c{i}": Table([0.9, 0.1]) for i in range(40)}
    post = jaxbn.query(
        key,
        Network({**causes, "e": NoisyOr([0.2] * 40, leak=0.01, parents=list(causes))}),
        targets="e",
    )
    assert_within(post["e"][1], post.stderr["e"][1], 0.558757, stderr_below=0.002)


@pytest.mark.slow
def test_small_noisy_nodes_match_enumeration_exactly_and_by_sampling(key):
    effects, leak = (
        [
            np.array([[1, 0, 0], [0.2, 0.5, 0.3]]),
            np.array([[1, 0, 0], [0.6, 0.4, 0], [0, 0.1, 0.9]]),
        ],
        np.array([0.9, 0.07, 0.03]),
    )
    roots = {"a": Table([0.7, 0.3]), "b": Table([0.5, 0.3, 0.2]), "c": Table([0.9, 0.1])}
    net = Network(
        {
            **roots,
            "or": NoisyOr([1.0, 0.4], leak=0.05, parents=["c", "a"]),
            "max": NoisyMax(effects, leak=leak, parents=["a", "b"]),
        }
    )
    strongest = np.eye(3)[np.indices((3, 3, 3)).max(axis=0)]
    off = 0.95 * np.outer([1, 0], [1, 0.6])
    tables = Network(
        {
            **roots,
            "or": Table(np.stack([off, 1 - off], -1), parents=["c", "a"]),
            "max": Table(
                np.einsum("ai,bj,k,ijkm->abm", *effects, leak, strongest), parents=["a", "b"]
            ),
        }
    )
    evidence = {"or": 1, "max": 1}
    reference.assert_posterior(
        jaxbn.query(key, net, evidence), tables, evidence, stderr_below=1e-30
    )
    draws = jaxbn.likelihood_weighting(key, net, evidence, num_samples=100_000)
    assert_within(
        *draws.marginal("a", "b", "c"),
        reference.marginal(tables, evidence, "a", "b", "c"),
        stderr_below=0.004,
    )


@pytest.mark.slow
def test_ais_bn_adapts_when_the_evidence_is_unlikely(key):
    causes = {f"c{i}": Table([0.99, 0.01]) for i in range(4)}
    levels = {f"h{i}": Gaussian([0, 4], 0.28, parents=[f"c{i}"]) for i in range(4)}
    seen = {f"x{i}": Gaussian(0, 0.96, weights=[1], parents=[f"h{i}"]) for i in range(4)}
    net, evidence = Network(causes | levels | seen), dict.fromkeys(seen, 3.5)
    post = jaxbn.query(key, net, evidence, method="ais_bn", num_samples=700_000)
    joint = np.array([0.99, 0.01]) * stats.norm.pdf([3.5, 0.5])
    assert (post.method, post.status) == ("ais_bn", Status.OK)
    assert_within(post["c0"], post.stderr["c0"], joint / joint.sum(), stderr_below=0.002)
    assert_within(
        post.log_evidence, post.log_evidence_stderr, 4 * np.log(joint.sum()), stderr_below=0.002
    )


class Perceptron(NamedTuple):
    weights: jax.Array
    parents: tuple = ("rate",)
    states: tuple = ("low", "high")

    def _chance(self, rate):
        return jax.nn.sigmoid(jnp.tanh(self.weights[0] * rate) @ self.weights[1])

    def sample(self, key, rate):
        return jax.random.bernoulli(key, self._chance(rate))

    def log_prob(self, value, rate):
        return jax.scipy.stats.bernoulli.logpmf(value, self._chance(rate))


@pytest.mark.slow
def test_a_numpyro_distribution_and_a_neural_network_as_cpds(key):
    distributions = pytest.importorskip("numpyro.distributions")
    weights = np.array([[1.0, -0.3], [2.0, 4.0]])
    net = Network(
        {
            "rate": jaxbn.FromDistribution(lambda shape: distributions.Gamma(shape), 2.0),
            "out": Perceptron(weights),
        }
    )
    mass, moment = integrate.quad_vec(
        lambda x: (
            stats.gamma.pdf(x, 2)
            * special.expit(np.tanh(weights[0] * x) @ weights[1])
            * np.array([1, x])
        ),
        0,
        40,
    )[0]
    post = jax.jit(lambda net: jaxbn.query(key, net, {"out": "high"}))(net)
    assert_within(post["rate"][0], post.stderr["rate"][0], moment / mass, stderr_below=0.005)


@pytest.mark.slow
def test_gradients_match_closed_forms():
    def exact(mean):
        joint = jnp.array([0.8, 0.2]) * jax.scipy.stats.norm.pdf(2.0, jnp.array([0, mean]))
        return jnp.log(joint.sum()) + joint[1] / joint.sum() + 0.6 * mean

    def sampled(mean, key):
        post = jaxbn.query(key, mixture(mean), {"X": 2.0}, num_samples=4000)
        tripled = Network(
            {**mixture(mean).cpds, "Y": Deterministic(jnp.multiply, 3.0, parents=["X"])}
        )
        return (
            post.log_evidence + post["C"][1] + jaxbn.query(key, tripled, num_samples=4000)["Y"][0]
        )

    assert_within(
        *over_keys(lambda key: jax.grad(sampled)(3.0, key), 40),
        [jax.grad(exact)(3.0)],
        stderr_below=0.02,
    )


@pytest.mark.slow
def test_a_dynamic_network_with_continuous_nodes_gives_the_kalman_answer():
    first = Network({"x": Gaussian(0, 1), "y": Gaussian(0, 1, weights=[1], parents=["x"])})
    model = jaxbn.DynamicNetwork(first, {"x": Gaussian(0, 1, weights=[1], parents=["x[t-1]"])})

    def estimate(key):
        out = jaxbn.particle_filter(
            key, model, {"y": [1, None, 2]}, num_particles=4000, keep_history=True
        )
        return (
            out["x"][-1],
            out.log_likelihood,
            jaxbn.smooth(key, model, out, num_paths=100)["x"][:, 0].mean(),
        )

    assert_within(
        *over_keys(estimate, 30), [1.571429, 0.714286, -3.382261, 5 / 7], stderr_below=0.02
    )
    assert model.unroll(2).parents("x[1]") == ("x[0]",)


def test_hundreds_of_built_in_nodes_share_a_few_kernels():
    nodes = {
        f"x{i}": Gaussian(
            i, 1, weights=np.ones(min(i, 3)), parents=[f"x{j}" for j in range(max(i - 3, 0), i)]
        )
        for i in range(300)
    }
    assert len(node_program(Network(nodes), range(300)).functions) == 1


@pytest.mark.slow
def test_hugin_files_and_the_command_line(tmp_path):
    jaxbn.save(CHAIN, tmp_path / "chain.net")
    point = {"a": 1, "b": 0, "x": 999.0, "y": 0.2, "z": 705.0}
    assert jaxbn.load(tmp_path / "chain.net").log_prob(point) == pytest.approx(
        float(CHAIN.log_prob(point)), rel=1e-4
    )
    with pytest.raises(JaxbnError, match="only tables"):
        jaxbn.save(CHAIN, tmp_path / "chain.bif")
    jaxbn.save(mixture(), path := tmp_path / "mixture.net")
    assert json.loads(run("query", path, "-e", "X=2.0", "--json").stdout)["marginals"]["C"][
        "yes"
    ] == pytest.approx(0.528396, abs=0.01)
    assert "variance" in run("query", path, "--plot", tmp_path / "a.png").stdout
    assert "(continuous)" in run("info", path).stdout
    assert (
        run("sample", path, "--do", "X=-1.5", "--do", "C=no", "--samples", 1).stdout
        == "C,X\nno,-1.5\n"
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mixture().evidence({"X": "mean"}), "one finite number"),
        (
            lambda: mixture().replace({"X": Gaussian([1, 2, 3], 1, parents=["C"])}),
            r"'X': mean has shape \(3,\)",
        ),
        (lambda: mixture().replace({"X": Gaussian(0, -1)}), "std of at least 0"),
        (lambda: Network({"x": Gaussian(0, 1), "y": Gaussian(0, 1, parents=["x"])}), "weights"),
        (
            lambda: Network({"x": Gaussian(0, 1), "t": Table(np.eye(2), parents=["x"])}),
            "Use Softmax",
        ),
        (
            lambda: Network({"a": Table([0.5, 0.5]), "e": NoisyOr([1.5], parents=["a"])}),
            "from 0 to 1",
        ),
        (lambda: jaxbn.exact_proposal(mixture()), "network of tables"),
        (
            lambda: jaxbn.query(jax.random.key(0), mixture(), proposal={"C": Table([1, 0])}),
            "support",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(JaxbnError, match=message):
        build()
