"""Small state-space models, and exact answers for them in plain NumPy."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxbn

START, MOVE, EMIT = [0.6, 0.4], [[0.7, 0.3], [0.2, 0.8]], [[0.9, 0.1], [0.3, 0.7]]


class Walk(NamedTuple):
    """Inputs, if any, are the variance of each move."""

    q: float = 1.0
    r: float = 1.0

    def sample_initial(self, key):
        return jax.random.normal(key)

    def initial_log_prob(self, state):
        return norm.logpdf(state)

    def sample_transition(self, key, state, inputs):
        return state + jnp.sqrt(self.q if inputs is None else inputs) * jax.random.normal(key)

    def transition_log_prob(self, new_state, state, inputs):
        return norm.logpdf(new_state, state, jnp.sqrt(self.q if inputs is None else inputs))

    def observation_log_prob(self, observation, state, inputs):
        return norm.logpdf(observation, state, jnp.sqrt(self.r))


def linear_walk(q=1.0, r=1.0, mean=0.0, variance=1.0):
    return jaxbn.LinearGaussian(
        initial_mean=mean,
        initial_cov=variance,
        transition_matrix=1,
        transition_cov=q,
        observation_matrix=1,
        observation_cov=r,
    )


def hidden_markov(rise=0.3):
    return jaxbn.HiddenMarkov(
        initial_probs=START, transition_probs=[[1 - rise, rise], MOVE[1]], emission_probs=EMIT
    )


def dynamic_network(rise=0.3):
    first = jaxbn.Network({"Y": jaxbn.Table(EMIT, parents=["X"]), "X": jaxbn.Table(START)})
    return jaxbn.DynamicNetwork(
        first, {"X": jaxbn.Table([[1 - rise, rise], MOVE[1]], parents=["X[t-1]"])}
    )


def switching_walk(rise=0.3):
    return jaxbn.SwitchingLinearGaussian(
        initial_probs=START,
        switch_probs=[[1 - rise, rise], MOVE[1]],
        initial_mean=0,
        initial_cov=1,
        transition_matrix=[1, 1],
        transition_cov=[0.1, 4],
        observation_matrix=[1, 1],
        observation_cov=[1, 1],
    )


def random_switching(rng, regimes, size=3, sensors=2):
    def covs(count):
        roots = rng.normal(size=(regimes, count, count))
        return roots @ roots.swapaxes(1, 2) / count + 0.1 * np.eye(count)

    return {
        "initial_probs": rng.dirichlet(np.ones(regimes) * 3),
        "switch_probs": rng.dirichlet(np.ones(regimes) * 3, regimes),
        "initial_mean": rng.normal(size=size),
        "initial_cov": covs(size)[0],
        "transition_matrix": 0.6 * rng.normal(size=(regimes, size, size)),
        "transition_cov": covs(size),
        "transition_offset": rng.normal(size=(regimes, size)),
        "transition_input_matrix": rng.normal(size=(regimes, size, 1)),
        "observation_matrix": rng.normal(size=(regimes, sensors, size)),
        "observation_cov": covs(sensors),
        "observation_offset": rng.normal(size=(regimes, sensors)),
        "observation_input_matrix": rng.normal(size=(regimes, sensors, 1)),
    }


def given_regimes(p, path, observations, inputs):
    """log p(y), and the mean and covariance of all states, by conditioning one large Gaussian."""
    size, steps = len(p["initial_mean"]), len(path)
    blocks = [slice(t * size, (t + 1) * size) for t in range(steps)]
    links, noise = np.eye(steps * size), np.zeros((steps * size, steps * size))
    shift, noise[blocks[0], blocks[0]] = [p["initial_mean"]], p["initial_cov"]
    for t, k in list(enumerate(path))[1:]:
        links[blocks[t], blocks[t - 1]], noise[blocks[t], blocks[t]] = (
            -p["transition_matrix"][k],
            p["transition_cov"][k],
        )
        shift.append(p["transition_offset"][k] + p["transition_input_matrix"][k] @ inputs[t])
    spread = np.linalg.inv(links)
    mean, cov = spread @ np.concatenate(shift), spread @ noise @ spread.T
    seen = ~np.isnan(observations.ravel())
    sensor, error = (
        np.block([[p[name][k] * (s == t) for s in range(steps)] for t, k in enumerate(path)])[seen]
        for name in ("observation_matrix", "observation_cov")
    )
    offsets = np.concatenate(
        [
            p["observation_offset"][k] + p["observation_input_matrix"][k] @ inputs[t]
            for t, k in enumerate(path)
        ]
    )
    surprise, total = (
        (observations.ravel() - offsets)[seen] - sensor @ mean,
        sensor @ cov @ sensor.T + error[:, seen],
    )
    gain = cov @ sensor.T @ np.linalg.inv(total)
    log_density = -0.5 * (
        surprise @ np.linalg.solve(total, surprise) + np.linalg.slogdet(2 * np.pi * total)[1]
    )
    cov = cov - gain @ sensor @ cov
    return (
        log_density,
        (mean + gain @ surprise).reshape(steps, size),
        np.array([cov[b, b] for b in blocks]),
    )


def by_enumeration(p, observations, inputs):
    """log p(y), and each step's regime probabilities, mean and covariance given all of y."""
    regimes = len(p["initial_probs"])
    paths = np.array(list(itertools.product(range(regimes), repeat=len(observations))))
    logs, means, covs = map(
        np.array,
        zip(*(given_regimes(p, path, observations, inputs) for path in paths), strict=True),
    )
    joint = (
        np.exp(logs)
        * p["initial_probs"][paths[:, 0]]
        * p["switch_probs"][paths[:, :-1], paths[:, 1:]].prod(axis=1)
    )
    mean = np.average(means, 0, joint)
    cov = np.average(covs + (means - mean)[..., None] * (means - mean)[..., None, :], 0, joint)
    return np.log(joint.sum()), np.average(np.eye(regimes)[paths], 0, joint), mean, cov


def over_keys(estimate, count, seed=0):
    """The mean of `estimate(key)` over keys, and its standard error."""
    values = jax.jit(jax.vmap(lambda key: jnp.hstack(jax.tree.leaves(estimate(key)))))(
        jax.random.split(jax.random.key(seed), count)
    )
    values = np.asarray(values, float)
    return values.mean(axis=0), values.std(axis=0) / np.sqrt(count)


def walk_by_enumeration(rise):
    """`switching_walk` on the series 0, 3, 3."""
    zeros = {"offset": np.zeros((2, 1)), "matrix": np.zeros((2, 1, 1))}
    fields = vars(switching_walk(rise)).items()
    p = {
        name: zeros[name.split("_")[-1]] if value is None else np.asarray(value, float)
        for name, value in fields
    }
    return by_enumeration(p, np.array([[0.0], [3.0], [3.0]]), np.zeros((3, 1)))
