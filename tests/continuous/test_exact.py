"""Linear-Gaussian and conditional linear-Gaussian networks, answered exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxbn
from jaxbn import Gaussian, JaxbnError, JaxbnWarning, Network, Status, Table
from jaxbn.exact import gaussian_lanes
from jaxbn.exact.gaussian_plan import blocks_for
from tests.continuous import known
from tests.reference import assert_within

KEY = jax.random.key(0)
WRAPS = pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])


def ask(net, evidence=None, **options):
    return jaxbn.query(KEY, net, evidence, **options)


def copy_of(parent, std=0.0, weight=1.0):
    return Gaussian(0, std, weights=[weight], parents=[parent])


def assert_enumerated(post, net, evidence, tolerance=2e-6):
    log_evidence, expected, _ = known.enumerated(net, evidence)
    assert (post.method, post.status) == ("exact", Status.OK)
    assert post.log_evidence == pytest.approx(log_evidence, rel=tolerance, abs=tolerance)
    for name, values in expected.items():
        np.testing.assert_allclose(post[name], values, rtol=tolerance, atol=tolerance)


@pytest.fixture(params=["sparse", "stable"])
def _either_way(request, monkeypatch):
    if request.param == "stable":
        monkeypatch.setattr(gaussian_lanes, "pattern_for", lambda *_: None)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("seed", range(12))
def test_random_networks_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    switches, count = [(), (2, 3), (3, 2, 2, 2)][seed % 3], int(rng.choice([3, 12, 60]))
    net = Network(known.random_cpds(rng, count, switches=switches, reach=5))
    evidence = known.random_case(rng, net)
    names = rng.permutation(known.real_names(net))[:3].tolist()
    post = ask(net, evidence, targets=[*net.variables, tuple(names)])
    assert_enumerated(post, net, evidence)
    _, expected, covariance = known.enumerated(net, evidence)
    at = list(map(known.real_names(net).index, names))
    joint = [[expected[name][0] for name in names], *covariance[at][:, at]]
    np.testing.assert_allclose(post[tuple(names)], joint, rtol=2e-6, atol=2e-6)


@WRAPS
@pytest.mark.parametrize("switches", [(), (2, 3)])
def test_rows_of_a_batch_observe_their_own_variables(wrap, switches):
    rng = np.random.default_rng(1)
    net = Network(known.random_cpds(rng, 24, switches=switches, reach=3))
    cases = [known.random_case(rng, net, share) for share in (0, 0.3, 0.6, 1)]
    post = wrap(ask)(net, net.evidence(pd.DataFrame(cases, columns=net.variables)))
    for row, case in enumerate(cases):
        assert_enumerated(jax.tree.map(lambda x, row=row: x[row], post), net, case, 2e-4)


def test_a_bad_row_spoils_no_other():
    net = known.random_walk(2)
    with pytest.warns(JaxbnWarning, match="INVALID_INPUT"):
        post = ask(net, pd.DataFrame({"y0": [1.0, np.inf, None], "y1": [2.0, 1.0, 0.5]}))
    assert post.status.tolist() == [Status.OK, Status.INVALID_INPUT, Status.OK]
    assert np.isnan(post["x0"][1]).all()
    assert post["x1"][2, 0] == pytest.approx(0.5 * 2 / 2.25)


@pytest.mark.parametrize("seed", range(10))
def test_zero_and_tiny_variances_match_rational_arithmetic(seed):
    rng, cpds, values = np.random.default_rng(seed), {}, {}
    for i in range(22):
        parents = rng.permutation(list(cpds)[-3:])[: rng.integers(1, 3)].tolist()
        weights, std = rng.integers(-2, 3, len(parents)) / 2, rng.choice([0, 0, 2.0**-20, 1, 2**8])
        cpds[f"x{i}"] = Gaussian(1, std, weights=weights, parents=parents)
        values[f"x{i}"] = 1 + weights @ [values[p] for p in parents] + std * rng.integers(-2, 3)
    net, evidence = Network(cpds), {n: v for n, v in values.items() if rng.random() < 0.4}
    _, means, covariance = known.in_fractions(net, evidence)
    with jax.enable_x64(True):
        found = np.array(list(ask(net, evidence).marginals.values()))
    stds = np.sqrt(covariance.diagonal())
    assert (abs(found[:, 0] - means) <= 1e-5 * stds + 1e-11).all()
    np.testing.assert_allclose(np.sqrt(found[:, 1]), stds, rtol=1e-5, atol=1e-12)


@WRAPS
def test_an_observation_that_others_fix_adds_nothing_or_is_impossible(wrap):
    net = Network({"x": Gaussian(0, 1), "y": copy_of("x", weight=3), "z": copy_of("y", 1)})
    cases = net.evidence([{"y": 0.3}, {"x": 0.1, "y": 0.3}])
    post = wrap(ask)(net, cases)
    expected = stats.norm.logpdf([0.3, 0.1], 0, [3, 1])
    np.testing.assert_allclose(post.log_evidence, expected, rtol=1e-6)
    np.testing.assert_allclose([post["x"], post["z"]], [[[0.1, 0]] * 2, [[0.3, 1]] * 2], rtol=1e-6)
    assert jax.jit(ask)(net, net.evidence({"x": 0.1, "y": 0.31})).status == Status.NO_WEIGHT
    with pytest.raises(JaxbnError, match="impossible"):
        ask(net, {"x": 0.1, "y": 0.31})


def test_a_point_mass_outranks_a_density():
    net = Network({"on": Table([0.1, 0.9]), "x": Gaussian([0, 0.5], [0, 1], parents=["on"])})
    post = ask(net, [{"x": 0.0}, {"x": 1.0}, {"x": 0.0, "on": 1}])
    np.testing.assert_allclose(post["on"][:, 1], [0, 1, 1], atol=1e-30)
    expected = [0.1, *0.9 * stats.norm.pdf([0.5, 0.5])]
    np.testing.assert_allclose(np.exp(post.log_evidence), expected, rtol=1e-6)


@WRAPS
def test_densities_keep_their_odds_where_the_point_mass_is_ruled_out(wrap):
    net = Network({"s": Table([0.2, 0.4, 0.4]), "x": Gaussian([0, 0, 3], [0, 1, 1], parents=["s"])})
    post = wrap(ask)(net, net.evidence({"x": 0.0, "s": {1, 2}}))
    joint = 0.4 * stats.norm.pdf([0, 3])
    assert (post.status, post.log_evidence) == (
        Status.OK,
        pytest.approx(np.log(joint.sum()), abs=1e-4),
    )
    np.testing.assert_allclose(post["s"], [0, *joint / joint.sum()], rtol=1e-5)


def test_round_numbers_far_from_zero_do_not_pass_for_each_other():
    net = Network({"s": Table([0.5, 0.5]), "x": Gaussian(1e6, [0, 1], parents=["s"])})
    assert ask(net, {"x": 1e6 + 1}, targets="s")["s"].tolist() == [0, 1]
    assert jax.jit(lambda x: ask(net, {"x": x}, targets="s"))(1e6 + 1).status == Status.UNRELIABLE
    copies = Network({"x": Gaussian(0, 1e7), "y": copy_of("x"), "z": copy_of("x")})
    with pytest.raises(JaxbnError, match="impossible"):
        ask(copies, {"y": 1.0, "z": 2.0})


@pytest.mark.slow
def test_samplers_draw_a_node_of_no_variance_and_refuse_to_weigh_it():
    net = Network({"x": Gaussian(1, 1), "y": copy_of("x", weight=2), "z": copy_of("y", 1)})
    draws = jaxbn.likelihood_weighting(KEY, net, {"z": 0.0}, num_samples=100_000)
    assert_within(*draws.marginal("y"), [0.4, 0.8], stderr_below=0.01)
    assert net.log_prob([{"x": 1, "y": y, "z": 2} for y in (2, 3)]).tolist() == pytest.approx(
        [2 * stats.norm.logpdf(0), -np.inf]
    )
    with pytest.raises(JaxbnError, match="std of 0"):
        jaxbn.likelihood_weighting(KEY, net, {"y": 0.0}, num_samples=100)


def test_float32_is_right_or_says_so_and_eager_calls_use_float64():
    def net(std):
        return Network({"x": Gaussian(0, 100), "y": copy_of("x", std)})

    for std, status in ((0.03, Status.OK), (1e-6, Status.UNRELIABLE)):
        post = jax.jit(lambda net: ask(net, {"y": 3.0}))(net(std))
        assert post.status == status
        assert status or np.allclose(post["x"], [3, std**2], rtol=1e-4)
        np.testing.assert_allclose(ask(net(std), {"y": 3.0})["x"], [3, std**2], rtol=1e-6)
    assert jax.jit(ask)(jax.tree.map(lambda leaf: -leaf, net(1))).status == Status.INVALID_INPUT


@pytest.mark.slow
def test_a_long_chain_matches_the_kalman_smoother_and_stays_narrow():
    readings = np.random.default_rng(0).normal(size=1500).cumsum()
    readings[100:200] = np.nan
    net, evidence = known.random_walk(1500), {f"y{t}": y for t, y in enumerate(readings.tolist())}
    parts = dict.fromkeys(
        ("initial_cov", "transition_matrix", "transition_cov", "observation_matrix"), 1
    )
    model = jaxbn.LinearGaussian(initial_mean=0, observation_cov=0.25, **parts)
    expected = jaxbn.kalman_smoother(model, readings)
    for post in (ask(net, evidence), jax.jit(lambda case: ask(net, case))(net.evidence(evidence))):
        found = np.array([post[f"x{t}"] for t in range(1500)]).T
        np.testing.assert_allclose(found, [expected.mean[:, 0], expected.variance[:, 0]], atol=1e-4)
        assert post.log_evidence == pytest.approx(float(expected.log_likelihood), rel=1e-6)


def test_chains_trees_and_panels_pass_few_variables_between_blocks():
    chain = ((), *((t,) for t in range(499)), *((t,) for t in range(500)))
    tree = ((), *(((i - 1) // 2,) for i in range(1, 1023)))
    panel = ((), *((0,) if i <= 100 else (0, i - 100) for i in range(1, 1001)))
    widths = [blocks_for(parents).outgoing.shape[1] for parents in (chain, tree, panel)]
    assert (np.array(widths) <= [2, 10, 3]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("switches", "certain"), [((), 0), ((2, 2), 0), ((), 0.3)])
def test_gradients_match_differences_of_the_dense_answer(switches, certain):
    rng = np.random.default_rng(2)
    net = Network(known.random_cpds(rng, 20, switches=switches, reach=2, certain=certain))
    noisy = [name for name in known.real_names(net) if net.cpds[name].std.all()]
    evidence = {name: rng.normal() for name in noisy[::3]}
    way = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape) * leaf, net)
    way = jax.tree.map(lambda leaf, own: leaf * (not np.allclose(own.sum(-1), 1)), way, net)

    def total(answer, step):
        log_evidence, moments = answer(jax.tree.map(lambda x, change: x + step * change, net, way))
        return log_evidence + sum(moments[name].sum() for name in known.real_names(net))

    def ours(net):
        return (post := ask(net, evidence)).log_evidence, post

    sides = [total(lambda net: known.enumerated(net, evidence)[:2], step) for step in (1e-6, -1e-6)]
    found = jax.jit(jax.grad(lambda step: total(ours, step)))(0.0)
    assert found == pytest.approx((sides[0] - sides[1]) / 2e-6, rel=1e-3)


@pytest.mark.slow
def test_vmap_over_networks_and_interventions():
    def mean(weight):
        net = Network({"u": Gaussian(0, 1), "x": copy_of("u", 1), "y": copy_of("x", 1, weight)})
        return ask(net.do(x=2.0))["y"][0], ask(net, {"y": 1.0})["u"][0]

    weights = jnp.array([1.0, 2.0])
    expected = 2 * weights, weights / (2 * weights**2 + 1)
    np.testing.assert_allclose(jax.vmap(mean)(weights), expected, rtol=1e-6)


def test_switches_of_separate_parts_are_not_enumerated_together():
    cpds = {}
    for i in range(40):
        cpds[f"s{i}"] = (
            Table([[0.9, 0.1], [0.3, 0.7]], parents=[f"s{i - 1}"]) if i else Table([0.5, 0.5])
        )
        cpds[f"x{i}"], cpds[f"y{i}"] = (
            Gaussian([0, 2], 0.6, parents=[f"s{i}"]),
            copy_of(f"x{i}", 0.8),
        )
    readings, belief = np.random.default_rng(0).normal(1, 1, 40), np.array([0.5, 0.5])
    for i, reading in enumerate(readings):
        belief = (belief @ [[0.9, 0.1], [0.3, 0.7]] if i else belief) * stats.norm.pdf(
            reading, [0, 2]
        )
    post = ask(Network(cpds), {f"y{i}": y for i, y in enumerate(readings)}, method="exact")
    assert post.log_evidence == pytest.approx(np.log(belief.sum()))
    assert post["s39"][1] == pytest.approx(belief[1] / belief.sum())


@WRAPS
def test_quantiles_of_a_mixture(wrap):
    net = Network(
        {"c": Table([0.8, 0.2]), "x": Gaussian([0, 9], [1, 2], parents=["c"]), "z": Gaussian(1, 2)}
    )
    levels = [1e-4, 0.5, 0.85, 0.9999]
    post = wrap(lambda net: ask(net, quantiles=levels))(net)
    expected = [
        optimize.brentq(lambda x, p=p: stats.norm.cdf(x, [0, 9], [1, 2]) @ [0.8, 0.2] - p, -9, 30)
        for p in levels
    ]
    np.testing.assert_allclose(post.quantiles["x"], expected, rtol=2e-4)
    np.testing.assert_allclose(post.quantiles["z"], stats.norm.ppf(levels, 1, 2), rtol=1e-6)


def test_the_gradient_of_a_quantile():
    def top(mean):
        net = Network(
            {"c": Table([0.8, 0.2]), "x": Gaussian(jnp.stack([0, mean]), 1, parents=["c"])}
        )
        return ask(net, quantiles=0.9).quantiles["x"][0]

    densities = np.array([0.8, 0.2]) * stats.norm.pdf(float(top(2.0)), [0, 2])
    assert jax.jit(jax.grad(top))(2.0) == pytest.approx(densities[1] / densities.sum(), rel=1e-4)


@pytest.mark.slow
@WRAPS
@pytest.mark.parametrize(("switches", "certain"), [((), 0), ((), 0.3), ((2, 3), 0)])
def test_exact_draws(wrap, switches, certain):
    rng = np.random.default_rng(3)
    net = Network(known.random_cpds(rng, 20, switches=switches, reach=2, certain=certain))
    names = known.real_names(net)
    evidence = {name: rng.normal() for name in names[::4] if net.cpds[name].std.all()}
    draws = wrap(lambda net: jaxbn.exact_sample(KEY, net, evidence, num_samples=20_000))(net)
    log_evidence, expected, covariance = known.enumerated(net, evidence)
    assert (draws.status, draws.ess) == (Status.OK, pytest.approx(20_000))
    assert draws.log_evidence == pytest.approx(log_evidence, rel=1e-5)
    values, stds = (
        np.array([draws[name] for name in names], float),
        abs(covariance.diagonal()) ** 0.5,
    )
    assert (abs(values.mean(axis=1) - [expected[n][0] for n in names]) < 0.03 * stds + 1e-5).all()
    assert (abs(np.cov(values) - covariance) < 0.06 * np.outer(stds, stds) + 1e-5).all()
    for name in set(expected) - set(names):
        assert_within(*draws.marginal(name), expected[name], stderr_below=0.004)


def test_exact_draws_of_tables_and_of_a_batch(fire):
    draws = jaxbn.exact_sample(KEY, fire, [{"smoke": "yes"}, {}], num_samples=20_000)
    assert_within(*draws.probability({"fire": "yes"}), [0.47619, 0.01], stderr_below=0.004)


CURVED = Network(
    {"x": Gaussian(0, 1), "y": jaxbn.Deterministic(jnp.sin, parents=["x"]), "c": Table([1.0])}
)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ask(CURVED, targets=[("x", "y")]), "needs an exact answer"),
        (lambda: ask(CURVED, targets=[("x", "c")]), "not both"),
        (lambda: ask(CURVED, targets="x").quantiles, "Ask for them"),
        (lambda: ask(CURVED, quantiles=[5, 95]), "above 0 and below 1"),
        (lambda: ask(CURVED, targets="c", quantiles=0.5), "a continuous variable"),
        (lambda: jaxbn.exact_sample(KEY, CURVED, num_samples=1), "cannot be integrated"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(JaxbnError, match=message):
        call()
