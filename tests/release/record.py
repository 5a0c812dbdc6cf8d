"""What a release promises to keep. With that release on the path, this writes it to a folder:

PYTHONPATH=RELEASE:. python -P tests/release/record.py tests/release/VERSION
"""

import dataclasses
import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxbn
from jaxbn.cli.main import commands

FIRE, SMOKE = jaxbn.example("fire_alarm"), {"smoke": "yes"}
SERIES = [0.0, 3.0, 3.0]
_WALK = {"initial_mean": 0, "initial_cov": 1}
_PARTS = ("transition_matrix", "transition_cov", "observation_matrix", "observation_cov")

SWEEP = """version = 1

[[query]]
networks = ["asia"]
generate = { num_cases = 2, observed = 2 }
methods = ["exact", "likelihood_weighting"]
num_samples = 1000
"""


def models():
    first = jaxbn.Network(
        {"X": jaxbn.Table([0.6, 0.4]), "Y": jaxbn.Table([[0.9, 0.1], [0.3, 0.7]], parents=["X"])}
    )
    move = [[0.7, 0.3], [0.2, 0.8]]
    mixed = {
        "c": jaxbn.Table([0.8, 0.2]),
        "x": jaxbn.Gaussian([0, 3], 1, parents=["c"]),
        "s": jaxbn.Softmax([0, 1], [[0], [2]], parents=["x"]),
        "o": jaxbn.NoisyOr([0.7], leak=0.1, parents=["c"]),
        "m": jaxbn.NoisyMax([[[1, 0], [0.4, 0.6]]], leak=[0.9, 0.1], parents=["c"]),
        "d": jaxbn.Deterministic(abs, parents=["x"]),
    }
    switching = dict(zip(_PARTS, ([1, 1], [0.1, 4], [1, 1], [1, 1]), strict=True))
    return {
        "network": FIRE,
        "markov": jaxbn.MarkovNetwork({"a": 2, "b": 2}, [(("a", "b"), [[3, 1], [1, 2]])]),
        "mixed": jaxbn.Network(mixed),
        "intervened": jaxbn.Network(mixed).do(x=2.0),
        "dynamic": jaxbn.DynamicNetwork(first, {"X": jaxbn.Table(move, parents=["X[t-1]"])}),
        "linear": jaxbn.LinearGaussian(**_WALK, **dict.fromkeys(_PARTS, 1)),
        "switching": jaxbn.SwitchingLinearGaussian(
            initial_probs=[0.6, 0.4], switch_probs=move, **_WALK, **switching
        ),
        "volatility": jaxbn.StochasticVolatility(mu=-1.0, rho=0.9, sigma=0.4),
        "hidden_markov": jaxbn.HiddenMarkov(
            initial_probs=[0.6, 0.4], transition_probs=move, emission_probs=first.table("Y")
        ),
    }


def objects():
    """One of each kind that a user may have stored."""
    key, made = jax.random.key(0), models()
    kept = {"num_particles": 200, "keep_history": True}
    draws = jaxbn.likelihood_weighting(key, made["mixed"], {"x": 2.0}, num_samples=500)
    return (
        made
        | _learnt(key, made)
        | {
            "evidence": FIRE.evidence({"smoke": "yes", "report": [1, 3]}),
            "table_proposal": jaxbn.epis_bn_proposal(FIRE, SMOKE),
            "bucket_proposal": jaxbn.exact_proposal(FIRE, SMOKE),
            "tuning": jaxbn.tune_proposal(key, FIRE, SMOKE, num_steps=3),
            "fit": jaxbn.fit_tables(FIRE, [dict.fromkeys(FIRE.variables, "no")]),
            "posterior": jaxbn.query(key, FIRE, SMOKE),
            "samples": draws,
            "resampled": draws.resample(key),
            "estimate": draws.probability({"c": 1}),
            "kalman": jaxbn.kalman_smoother(made["linear"], [1.0, np.nan, 2.0]),
            "filtered": jaxbn.particle_filter(key, made["dynamic"], {"Y": [1, 0, 1]}, **kept),
            "switched": jaxbn.switching_filter(key, made["switching"], SERIES, **kept),
            "simulation": jaxbn.simulate(key, made["switching"], num_steps=3),
            "cases": jaxbn.load_cases(Path(__file__).with_name("cases.csv"), FIRE),
        }
    )


def _learnt(key, made):
    """Runs far too short to be of use, since only their form matters."""

    def walk(log_noise):
        return dataclasses.replace(made["linear"], observation_cov=jax.numpy.exp(log_noise))

    rates = {"infection_rate": 0.4, "recovery_rate": 0.15}
    with warnings.catch_warnings(action="ignore", category=jaxbn.JaxbnWarning):
        return {
            "epidemic": jaxbn.StochasticSIR(population=100, initial_infected=1, **rates),
            "interval": made["mixed"].evidence({"x": jaxbn.Interval(1, 2)}),
            "explanation": jaxbn.most_probable(key, FIRE, SMOKE),
            "quantiles": jaxbn.query(key, made["mixed"], targets="x", quantiles=[0.5]),
            "chains": jaxbn.pmmh(key, walk, lambda x: -(x**2), 0.0, SERIES, num_steps=20),
            "maximum": jaxbn.iterated_filtering(
                key, walk, 0.0, SERIES, num_particles=64, num_iterations=5
            ),
        }


def key_paths(tree):
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _parameters(function):
    return [
        [name, parameter.kind.name, repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def _members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxbn")]
    names = {*(name for base in ours for name in vars(base)), *(field.name for field in fields)}
    return sorted(name for name in names if not name.startswith("_"))


def interface(made):
    """Every public call's parameters, every result's fields, and every command's flags."""
    public = {name: getattr(jaxbn, name) for name in jaxbn.__all__}
    kinds = {name: value for name, value in public.items() if inspect.isclass(value)}
    kinds |= {type(value).__name__: type(value) for value in made.values()}
    results = {"Evidence", "FilterResult", "Posterior", "Proposal", "Samples", "Status", "CPD"}
    calls = {
        name: value
        for name, value in public.items()
        if name not in results and not name.startswith("Jaxbn")
    }
    for name, kind in kinds.items():
        for member in _members(kind):
            if inspect.isfunction(getattr(kind, member, None)):
                calls[f"{name}.{member}"] = getattr(kind, member)
    flags = {
        name: sorted(flag for option in command.params for flag in option.opts)
        for name, command in commands.commands.items()
    }
    return {
        "names": {"jaxbn": sorted(public)} | {name: _members(kind) for name, kind in kinds.items()},
        "calls": {name: _parameters(call) for name, call in calls.items()},
        "flags": flags,
        "statuses": {status.name: status.value for status in jaxbn.Status},
        "key_paths": {name: key_paths(value) for name, value in made.items()},
    }


def _one_line_each(record):
    sections = (
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(value)}" for name, value in part.items())
        + "\n}"
        for title, part in record.items()
    )
    return "{\n" + ",\n".join(sections) + "\n}\n"


if __name__ == "__main__":
    import gzip
    import os

    folder, made = Path(sys.argv[1]), objects()
    folder.mkdir()
    (folder / "interface.json").write_text(_one_line_each(interface(made)))
    (folder / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(made), mtime=0))
    jaxbn.save_proposal(made["table_proposal"], folder / "proposal.json", FIRE)
    os.chdir(folder)
    Path("sweep.toml").write_text(SWEEP)
    commands(["run", "sweep.toml", "--out", "results"])
