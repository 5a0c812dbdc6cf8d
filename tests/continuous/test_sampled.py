"""Networks that cannot be answered exactly, against quadrature, enumeration and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from scipy import special, stats

import jaxbn
from jaxbn import (
    Deterministic,
    FromDistribution,
    Gaussian,
    Interval,
    JaxbnError,
    JaxbnWarning,
    Network,
    Status,
    Table,
)
from jaxbn.inference.pieces import stable_forward_draws
from jaxbn.montecarlo.random_bits import standard_normals
from tests.continuous import known
from tests.reference import assert_within

KEY = jax.random.key(0)


def ask(net, evidence=None, **options):
    return jaxbn.query(KEY, net, evidence, **options)


def reading(parent, std):
    return Gaussian(0, std, weights=[1], parents=[parent])


def on_a_grid(grid, logs):
    """log p(e), and the mean and variance."""
    shares = special.softmax(logs)
    moments = [shares @ grid, shares @ (grid - shares @ grid) ** 2]
    return special.logsumexp(logs) + np.log(grid[1] - grid[0]), moments


def assert_answer(post, name, log_evidence, moments, share_of_std=0.0125):
    assert post.status == Status.OK
    assert_within(post[name], post.stderr[name], moments)
    assert post.stderr[name][0] <= share_of_std * moments[1] ** 0.5 * 1.05
    assert_within(post.log_evidence, post.log_evidence_stderr, log_evidence, stderr_below=0.1)


def square(mean):
    cpds = {"x": Gaussian(mean, 1), "square": Deterministic(jnp.square, parents=["x"])}
    return Network(cpds | {"y": reading("square", 0.01)})


def square_answer(mean, seen):
    grid = np.linspace(-9, 9, 2_000_001)
    return on_a_grid(grid, stats.norm.logpdf(grid, mean) + stats.norm.logpdf(seen, grid**2, 0.01))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
class TestAnnealing:
    def test_two_sharp_modes_and_one_far_in_the_tail(self):
        for mean, seen in ((0.3, 4.0), (0.1, 42.0)):
            post = ask(square(mean), {"y": seen}, targets="x", quantiles=[0.05, 0.9])
            assert_answer(post, "x", *square_answer(mean, seen))
            np.testing.assert_allclose(post.quantiles["x"], [-(seen**0.5), seen**0.5], atol=0.01)

    def test_ais_bn_that_settles_on_one_mode_is_not_ok(self):
        options = {"targets": "x", "quantiles": [0.05, 0.9], "method": "ais_bn"}
        for seed in range(4):
            with pytest.warns(JaxbnWarning, match="another estimator"):
                jaxbn.query(jax.random.key(seed), square(0.5), {"y": 9.0}, **options)

    def test_a_rare_fault_behind_a_curve_and_a_positive_rate(self):
        net = Network(
            {
                "fault": Table([1 - 1e-7, 1e-7]),
                "rate": FromDistribution(lambda f: dist.Gamma(2.0 + 30 * f), parents=["fault"]),
                "y": FromDistribution(
                    lambda rate: dist.Normal(jnp.log(rate), 0.002), parents=["rate"]
                ),
            }
        )
        grid = np.linspace(20, 23, 100_001)
        logs = np.log([[1 - 1e-7], [1e-7]]) + stats.gamma.logpdf(grid, [[2], [32]])
        logs += stats.norm.logpdf(3.07, np.log(grid), 0.002)
        post = ask(net, {"y": 3.07}, method="annealed")
        assert_answer(post, "rate", *on_a_grid(grid, np.logaddexp(*logs)), share_of_std=0.02)
        expected = special.softmax(special.logsumexp(logs, axis=1))
        assert_within(post["fault"], post.stderr["fault"], expected, stderr_below=0.02)

    def test_a_chain_with_a_far_interval(self):
        net, seen = known.random_walk(4, noise=0.05), {"y0": 1.0, "y1": 3.0, "y2": 2.0}
        log_seen, means, covariance = known.dense(net, seen)
        std = covariance[3, 3] ** 0.5
        tail = stats.truncnorm((8 - means[3]) / std, np.inf, means[3], std)
        post = ask(net, seen | {"x3": Interval(8)})
        assert_answer(post, "x3", log_seen + stats.norm.logsf(8, means[3], std), tail.stats())

    def test_traced_weighting_that_misses_a_far_mode_is_not_ok(self):
        def status(height):
            def bump(x):
                return dist.Normal(0, jnp.where(x > 5.8, 1 / height, 1))

            net = Network({"x": Gaussian(0, 1), "y": FromDistribution(bump, parents=["x"])})
            return ask(net, {"y": 0.0}, targets="x", num_samples=20_000).status

        assert [jax.jit(status)(height) for height in (1.0, 1e9)] == [Status.OK, Status.UNRELIABLE]

    def test_many_switches_are_drawn_and_the_gaussians_integrated(self):
        cpds, readings = {"m": Gaussian(0, 3)}, np.random.default_rng(0).standard_t(2, 20) / 4 + 1
        for i in range(20):
            cpds[f"s{i}"] = Table([0.9, 0.1])
            cpds[f"y{i}"] = Gaussian(0, [0.2, 3], weights=[1], parents=["m", f"s{i}"])
        grid = np.linspace(-2, 4, 6001)
        parts = np.array([0.9, 0.1]) * stats.norm.pdf(
            readings[:, None], grid[:, None, None], [0.2, 3]
        )
        logs = stats.norm.logpdf(grid, 0, 3) + np.log(parts.sum(axis=2)).sum(axis=1)
        evidence = {f"y{i}": y for i, y in enumerate(readings)}
        post = ask(Network(cpds), evidence, num_samples=20_000, quantiles=0.9)
        assert post.method == "collapsed"
        assert_answer(post, "m", *on_a_grid(grid, logs))
        shares = special.softmax(logs)
        found = np.array([(post[f"s{i}"][1], post.stderr[f"s{i}"][1]) for i in range(20)])
        assert_within(*found.T, shares @ (parts[..., 1] / parts.sum(axis=2)), stderr_below=0.0125)
        assert post.quantiles["m"][0] == pytest.approx(
            np.interp(0.9, shares.cumsum(), grid), abs=0.004
        )


@pytest.mark.slow
class TestLearntProposals:
    NET = Network(
        {
            "c": Table([0.7, 0.3]),
            "a": Gaussian([0, 2], 1, parents=["c"]),
            "b": Gaussian(1000, 3),
            "y": Gaussian(0, 0.05, weights=[1, 1], parents=["a", "b"]),
        }
    )

    def check(self, proposal):
        log_evidence, expected, _ = known.enumerated(self.NET, {"y": 1015.0})
        post = ask(self.NET, {"y": 1015.0}, proposal=proposal, num_samples=20_000)
        assert post.ess > 10_000
        assert_answer(post, "a", log_evidence, expected["a"])

    def test_ais_bn_learns_to_explain_away(self):
        self.check(jaxbn.ais_bn_proposal(KEY, self.NET, {"y": 1015.0}, num_samples=2048))

    def test_tuning_moves_a_poor_start_by_gradient(self):
        start = {
            "c": Table([0.5, 0.5]),
            "a": Gaussian([0, 0], 2, parents=["c"]),
            "b": Gaussian(1014, 0.5, weights=[-0.5], parents=["a"]),
        }
        adam = optax.adam(optax.cosine_decay_schedule(0.1, 400))
        options = {"optimizer": adam, "num_steps": 400, "num_samples": 1024}
        tuned = jaxbn.tune_proposal(KEY, self.NET, {"y": 1015.0}, start, **options)
        assert tuned.history["ess"][0] < 100
        self.check(tuned.proposal)

    def test_a_gaussian_stands_in_for_a_distribution_behind_a_sharp_reading(self):
        net = Network({"x": FromDistribution(lambda: dist.Gamma(2.0)), "y": reading("x", 0.01)})
        tuned = jaxbn.tune_proposal(KEY, net, {"y": 7.0}, num_steps=50, num_samples=1024)
        grid = np.linspace(6, 8, 20_001)
        expected = on_a_grid(grid, stats.gamma.logpdf(grid, 2) + stats.norm.logpdf(7, grid, 0.01))
        assert_answer(ask(net, {"y": 7.0}, proposal=tuned.proposal), "x", *expected)


class TestIntervals:
    NET = Network({"c": Table([0.8, 0.2]), "x": Gaussian([0, 3], [1, 2], parents=["c"])})
    ENDS = ((1, 2), (None, -1), (30, None), (-41, -40), (0.5, 0.5005), (-6, 20))

    def expected(self, low, high):
        low, high = ((np.array(end) - [0, 3]) / [1, 2] for end in (low or -np.inf, high or np.inf))
        parts = stats.truncnorm(low, high, [0, 3], [1, 2])
        logs = stats.norm.logpdf(parts.mean(), [0, 3], [1, 2]) - parts.logpdf(parts.mean())
        shares = special.softmax(logs := logs + np.log([0.8, 0.2]))
        return special.logsumexp(logs), shares[1], shares @ parts.mean()

    @pytest.mark.slow
    @pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
    def test_open_far_and_narrow_ones_in_a_batch(self, wrap):
        cases = self.NET.evidence([{"x": Interval(*ends)} for ends in self.ENDS] + [{"x": 2.0}])
        post = wrap(lambda cases: ask(self.NET, cases, method="likelihood_weighting"))(cases)
        log_evidence, chance, mean = np.transpose([self.expected(*ends) for ends in self.ENDS])
        assert_within(
            post.log_evidence[:-1], post.log_evidence_stderr[:-1], log_evidence, stderr_below=0.01
        )
        assert_within(post["c"][:-1, 1], post.stderr["c"][:-1, 1], chance, stderr_below=0.003)
        assert_within(post["x"][:, 0], post.stderr["x"][:, 0], [*mean, 2], stderr_below=0.01)

    @pytest.mark.slow
    def test_rejection_and_events(self):
        evidence, (log_evidence, chance, _) = {"x": Interval(1, 2)}, self.expected(1, 2)
        draws = jaxbn.rejection_sample(KEY, self.NET, evidence, num_samples=20_000)
        assert 1 <= draws["x"].min() < draws["x"].max() <= 2
        assert_within(*draws.probability({"c": 1}), chance, stderr_below=0.004)
        assert_within(
            draws.log_evidence, draws.log_evidence_stderr, log_evidence, stderr_below=0.01
        )
        prior = jaxbn.forward_sample(KEY, self.NET, num_samples=20_000)
        assert_within(*prior.probability(evidence), np.exp(log_evidence), stderr_below=0.003)

    @pytest.mark.slow
    def test_one_that_spans_few_floats_is_reported(self):
        net = self.NET.replace({"x": Gaussian([1e5, 1e5], [1, 2], parents=["c"])})
        with pytest.warns(JaxbnWarning, match="64-bit"):
            jaxbn.rejection_sample(KEY, net, {"x": Interval(1e5, 1e5 + 0.02)}, num_samples=200)

    @pytest.mark.slow
    def test_any_node_takes_one_and_counts_include_their_ends(self):
        net = Network({"n": FromDistribution(lambda: dist.Poisson(2.0))})
        post = ask(net, {"n": Interval(1, 2)})
        assert_within(post["n"][0], post.stderr["n"][0], 1.5, stderr_below=0.003)

    @pytest.mark.slow
    def test_gradients_are_right_or_refused(self):
        def log_chance(mean, low, shift=0.0, name="x"):
            cpds = {"x": Gaussian(mean, 1), "d": Deterministic(jnp.add, shift, parents=["x"])}
            evidence, method = {name: Interval(low)}, "likelihood_weighting"
            return ask(
                Network(cpds), evidence, targets="x", method=method, num_samples=8000
            ).log_evidence

        expected = stats.norm.pdf(2) / stats.norm.sf(2)
        assert jax.grad(log_chance)(0.0, 2.0) == pytest.approx(expected, abs=0.015)
        with pytest.raises(JaxbnError, match="ends of an Interval"):
            jax.grad(log_chance, 1)(0.0, 2.0)
        with pytest.raises(JaxbnError, match="crosses its ends"):
            jax.grad(log_chance, 2)(0.0, 2.0, 0.0, "d")

    def test_text_in_a_file(self, tmp_path):
        (tmp_path / "cases.csv").write_text("x,id\n1..2.5,a\n..-1,b\n3,c\n2..1,d\n")
        with pytest.warns(JaxbnWarning, match="lower first"):
            evidence = jaxbn.load_cases(tmp_path / "cases.csv", self.NET).evidence
        assert evidence.intervals["x"][:3].tolist() == [[1, 2.5], [-np.inf, -1], [-np.inf, np.inf]]

    @pytest.mark.parametrize(
        ("call", "message"),
        [
            (lambda net: Interval(2, 1), "lower first"),
            (lambda net: Interval(np.nan), "lower first"),
            (lambda net: net.evidence({"c": Interval(0, 1)}), "set of states"),
            (lambda net: net.do(x=Interval(0, 1)), "one state"),
            (lambda net: net.log_prob({"c": 0, "x": Interval(0, 1)}), "one state"),
            (lambda net: ask(net, {"x": Interval(0, 1)}, method="exact"), "an interval"),
            (
                lambda net: jaxbn.particle_filter(
                    KEY, jaxbn.DynamicNetwork(net, {}), [{"x": Interval(0)}], num_particles=8
                ),
                "Unroll",
            ),
        ],
    )
    def test_bad_input(self, call, message):
        with pytest.raises(JaxbnError, match=message):
            call(self.NET)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_sampled_quantiles_of_a_skewed_variable_and_of_a_count(wrap):
    net = Network(
        {
            "x": Gaussian(0, 1),
            "y": reading("x", 1),
            "skewed": Deterministic(jnp.exp, parents=["x"]),
            "count": Deterministic(jnp.round, parents=["x"]),
        }
    )
    levels, options = np.array([0.01, 0.5, 0.9]), {"method": "likelihood_weighting"}
    found = wrap(lambda: ask(net, {"y": 1.4}, quantiles=levels, **options).quantiles)()
    expected = stats.norm.ppf(levels, 0.7, 0.5**0.5)
    np.testing.assert_allclose(np.log(found["skewed"]), expected, atol=0.02)
    assert found["count"].tolist() == np.round(expected).tolist()
    np.testing.assert_allclose(found["y"], 1.4)


def test_the_kernels_normals_are_normal_independent_and_go_by_index():
    seed = jnp.array([1, 2], jnp.uint32)
    draws = np.asarray(jax.jit(lambda: standard_normals(seed, jnp.int32(3), 0, 400_000))())
    assert stats.kstest(draws, "norm").pvalue > 0.001
    assert abs(np.corrcoef(draws[::2] ** 2, draws[1::2] ** 2)[0, 1]) < 0.01
    listed = jnp.array([7, 2, 11])
    np.testing.assert_allclose(standard_normals(seed, jnp.int32(3), listed, 3), draws[listed], 1e-5)


def test_the_cases_that_experiments_generate_stay_those_of_the_first_release():
    found = stable_forward_draws(KEY, known.random_walk(1), 2)
    np.testing.assert_allclose(found, [[0.5884849, 1.2396291], [0.4581472, 1.6829523]], rtol=1e-6)
