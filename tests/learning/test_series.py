"""The parameters of state-space models, against grids of exact likelihoods."""

import tomllib
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.stats import multivariate_normal

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Status
from tests.cli.test_commands import run
from tests.filtering import known
from tests.filtering.known import Walk

RNG, STEPS = np.random.default_rng(0), np.arange(40)
SERIES = np.cumsum(0.5 * RNG.normal(size=40)) + RNG.normal(size=40)
START = {"q": 1.0, "r": -1.0}  # the logs of the variances


def walk(logs):
    return Walk(jnp.exp(logs["q"]), jnp.exp(logs["r"]))


def linear(logs):
    return known.linear_walk(*walk(logs))


def prior(logs):
    return norm.logpdf(logs["q"]) + norm.logpdf(logs["r"], 1.0)


def exact(q, r, series=SERIES):
    cov = 1 + np.exp(q) * np.minimum.outer(STEPS, STEPS) + np.exp(r) * np.eye(40)
    return multivariate_normal.logpdf(series, cov=cov)


@pytest.fixture(scope="module")
def grid():
    q, r = np.meshgrid(np.linspace(-5, 2, 50), np.linspace(-2, 2, 50))
    return {"q": q, "r": r}, np.vectorize(exact)(q, r)


def assert_posterior(chains, grid):
    points, logs = grid
    weights = np.exp(logs + prior(points))
    assert chains.status == Status.OK
    for name, values in points.items():
        mean = np.average(values, weights=weights)
        std = np.average((values - mean) ** 2, weights=weights) ** 0.5
        error = float(4 * std / chains.ess[name] ** 0.5)
        assert (chains.draws[name].mean(), chains.draws[name].std()) == pytest.approx(
            (mean, std), abs=error
        )


@pytest.mark.slow
def test_pmmh_by_the_kalman_filter_and_in_arviz(key, grid):
    shares = []
    chains = jaxbn.pmmh(key, linear, prior, START, SERIES, progress=shares.append)
    assert_posterior(chains, grid)
    assert (chains.draws["q"].shape, shares[-1], chains.advised_particles) == ((4, 2000), 1, 0)
    with warnings.catch_warnings(action="ignore"):
        import arviz
    assert float(arviz.rhat(chains.draws)["q"]) == pytest.approx(float(chains.rhat["q"]), abs=1e-3)
    assert float(arviz.ess(chains.by_name())["q"]) == pytest.approx(
        float(chains.ess["q"]), rel=0.05
    )


@pytest.mark.slow
def test_pmmh_by_particles_on_a_mesh(optimised, key, grid):
    mesh = jax.make_mesh((2,), ("devices",), devices=jax.devices()[:2])
    chains = jaxbn.pmmh(key, walk, prior, START, SERIES, num_particles=64, num_chains=3, mesh=mesh)
    assert_posterior(chains, grid)
    assert 0.4 < chains.log_likelihood_std < 1.5


@pytest.mark.slow
def test_pmmh_under_jit_on_a_batch_with_a_narrow_ridge_and_odd_scales(key):
    """Only 1000 a + b / 1000 is seen, 160 times."""

    def model(point):
        return known.linear_walk(q=0.0, mean=1000 * point[0] + point[1] / 1000, variance=1e-6)

    def log_prior(point):
        return norm.logpdf(point, 0, np.array([0.002, 2000])).sum()

    data, lengths = 3 + RNG.normal(size=(5, 40)), np.array([40, 40, 40, 30, 10])
    chains = jax.jit(
        lambda key: jaxbn.pmmh(key, model, log_prior, np.zeros(2), data, lengths=lengths)
    )(key)
    a, b = (chains.draws * np.array([1000, 0.001])).reshape(-1, 2).T
    assert chains.status == Status.OK
    assert (a + b).mean() == pytest.approx(data[lengths[:, None] > STEPS].mean(), abs=0.02)
    assert ((a + b).std(), (a - b).std()) == pytest.approx((160**-0.5, 8**0.5), rel=0.12)


@pytest.mark.slow
def test_chains_in_two_modes_are_unreliable(key):
    def model(root):
        return known.linear_walk(q=0.0, mean=root**2, variance=1e-4)

    with pytest.warns(JaxbnWarning, match="not mixed well. parameters has R-hat"):
        jaxbn.pmmh(
            key, model, norm.logpdf, 1.0, 4 + RNG.normal(size=400), num_chains=12, num_steps=100
        )


@pytest.mark.slow
def test_too_few_particles_get_advice(key):
    with pytest.warns(JaxbnWarning, match=r"use about \d+ particles"):
        jaxbn.pmmh(key, walk, prior, START, SERIES, num_particles=4, num_steps=200)


@pytest.mark.slow
def test_a_switching_model_gets_the_switching_filter(key):
    def model(logit):
        return known.switching_walk(jax.nn.sigmoid(logit))

    chains = jaxbn.pmmh(key, model, norm.logpdf, 0.0, [0, 3, 3], num_particles=20, num_steps=1000)
    logits = np.linspace(-5, 5, 41)
    weights = [
        np.exp(known.walk_by_enumeration(1 / (1 + np.exp(-x)))[0] - x**2 / 2) for x in logits
    ]
    assert (
        abs(chains.draws.mean() - np.average(logits, weights=weights)) < 4 / chains.ess**0.5 < 0.2
    )


@pytest.mark.slow
def test_iterated_filtering_nears_the_maximum_from_poor_starts(optimised, key, grid):
    for start in (START, {"q": -6.0, "r": 5.0}, {"q": 6.0, "r": -3.0}):
        fit = jaxbn.iterated_filtering(key, walk, start, SERIES, num_particles=1000)
        found = exact(**jax.tree.map(float, fit.parameters))
        assert (fit.status, found > grid[1].max() - 0.3) == (Status.OK, True)
        assert abs(fit.log_likelihood - found) < 5 * fit.log_likelihood_stderr
    assert fit.history["parameters"]["q"].shape == fit.history["log_likelihood"].shape == (100,)


@pytest.mark.slow
def test_a_parameter_with_no_effect_stays_in_sight(key):
    fit = jaxbn.iterated_filtering(key, walk, START | {"idle": 0.0}, SERIES, num_particles=300)
    assert abs(fit.parameters["idle"]) < 30


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((walk, prior, START, SERIES), "Give num_particles"),
        ((Walk(), prior, START, SERIES), "function from parameters"),
        ((linear, prior, {"q": "1", "r": 0}, SERIES), "finite numbers"),
        ((linear, lambda _: -np.inf, START, SERIES), "log_prior is not finite"),
        ((linear, lambda _: np.zeros(2), START, SERIES), "Add up"),
        ((linear, prior, START, [np.inf]), "At the initial parameters: The observation at step 0"),
    ],
)
def test_bad_input(key, arguments, message):
    with pytest.raises(JaxbnError, match=message):
        jaxbn.pmmh(key, *arguments)


class TestFitCommand:
    @pytest.fixture(autouse=True)
    def _folder(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)

    def fitted(self, model, parameters, series, *flags):
        Path("model.toml").write_text(
            f'model = "{model}"\n[parameters]\n' + parameters.replace(";", "\n")
        )
        np.savetxt("data.csv", series, header="y", comments="")
        result = run("filter", "model.toml", "data.csv", "--fit", "--out", "new.toml", *flags)
        assert (result.exit_code, "status OK" in result.stderr) == (0, True), result.stderr
        return tomllib.loads(Path("new.toml").read_text())["parameters"]

    @pytest.mark.slow
    def test_a_linear_model(self, grid):
        fields = "initial_mean=0;initial_cov=1;transition_matrix=1;observation_matrix=1;"
        new = self.fitted(
            "linear_gaussian", fields + "transition_cov=1e-3;observation_cov=100", SERIES
        )
        assert exact(np.log(new["transition_cov"]), np.log(new["observation_cov"])) > grid[1].max()
        for flags, message in [
            (["--out", "data.csv"], "also an input"),
            (["--free", "q"], "'initial_cov'"),
        ]:
            assert message in run("filter", "new.toml", "data.csv", "--fit", *flags).stderr

    def test_a_chain_that_is_seen_directly_gets_its_counts(self):
        fields = "transition_probs=[[0.5,0.5],[0.5,0.5]];emission_probs=[[1,0],[0,1]]"
        new = self.fitted(
            "hidden_markov", fields + ";initial_probs=[0.5,0.5]", [0, 0, 0, 0, 1, 1, 0, 1, 0]
        )
        np.testing.assert_allclose(new["transition_probs"], [[0.6, 0.4], [2 / 3, 1 / 3]], atol=1e-3)
        assert new["emission_probs"] == [[1, 0], [0, 1]]

    @pytest.mark.slow
    def test_the_data_may_be_on_another_scale(self, grid):
        fields = "initial_mean=0;initial_cov=1e8;transition_matrix=1;observation_matrix=1;"
        new = self.fitted(
            "linear_gaussian", fields + "transition_cov=1;observation_cov=1", 1e4 * SERIES
        )
        assert (
            exact(*np.log([new["transition_cov"] / 1e8, new["observation_cov"] / 1e8]))
            > grid[1].max()
        )
        fields = "initial_probs=[0.5,0.5];transition_probs=[[0.9,0.1],[0.1,0.9]];emission_std=[1,1]"
        levels = 1e9 + 3e8 * (STEPS >= 20) + 1e7 * np.sin(STEPS)
        new = self.fitted("hidden_markov", fields + ";emission_mean=[0,1]", levels)
        assert sorted(new["emission_mean"]) == pytest.approx(
            levels.reshape(2, 20).mean(axis=1), rel=1e-4
        )

    @pytest.mark.slow
    def test_an_epidemics_rates_are_recovered(self, optimised, key):
        fields = {"population": 20_000, "initial_infected": 20, "background": 0.1}
        model = jaxbn.StochasticSIR(infection_rate=0.5, recovery_rate=0.25, **fields)
        cases = jaxbn.simulate(key, model, num_steps=50).observations
        text = ";".join(f"{name}={value}" for name, value in fields.items())
        new = self.fitted(
            "stochastic_sir",
            f"{text};infection_rate=1;recovery_rate=0.1",
            cases,
            "--particles",
            "1000",
        )
        truth, found = (
            jaxbn.particle_filter(key, its, cases, num_particles=10_000).log_likelihood
            for its in (model, jaxbn.StochasticSIR(**new))
        )
        assert -0.5 < found - truth < 4.6  # so the truth is in the fit's 99% region
        assert "mean_infected_stderr" in run("filter", "new.toml", "data.csv").stdout
