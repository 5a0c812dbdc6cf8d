"""Reading a `[[filter]]` table: models, their series, and the grid of settings."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax

from jaxbn.batch.filter_study import METHODS, FilterStudy
from jaxbn.batch.query_sweeps import stem_of
from jaxbn.batch.records import Cell
from jaxbn.batch.section import Section
from jaxbn.core.errors import JaxbnError, check_choice, quoted, whole_number
from jaxbn.filtering.filters import MAX_PARTICLES, checked_threshold
from jaxbn.filtering.linear import SwitchingLinearGaussian
from jaxbn.filtering.simulation import simulate
from jaxbn.formats.assembly import located
from jaxbn.formats.filter_config import (
    FilterConfig,
    Series,
    filter_config,
    load_filter_config,
    load_filter_data,
)
from jaxbn.model.dynamic import DynamicNetwork
from jaxbn.montecarlo.resampling import SCHEMES

_SOURCES = ("data", "simulate")
KEYS = ("models", *_SOURCES, "methods", "num_particles", "resampling", "ess_threshold")

_MOST_SIMULATED_STEPS = 10**7  # over all series


def studies_of(section: Section) -> Iterator[FilterStudy]:
    entries = section.each("models", lambda entry: entry)
    configs = [
        filter_config(entry, "a model")
        if isinstance(entry, dict)
        else load_filter_config(section.files.path(entry))
        for entry in entries
    ]
    names = [entry["model"] if isinstance(entry, dict) else stem_of(entry) for entry in entries]
    for number, (name, config) in enumerate(zip(names, configs, strict=True), 1):
        label = name if names.count(name) == 1 else f"{name} {number}"
        with located(label):
            yield FilterStudy(
                section, _cells(section, label, config), config.model, _series(section, config)
            )


def _cells(section: Section, label: str, config: FilterConfig) -> list[Cell]:
    """The model's own `[filter]` table gives the defaults."""
    switches = isinstance(config.model, SwitchingLinearGaussian)

    def method(value: Any) -> str:
        check_choice("method", value, METHODS)
        if value == "switching" and not switches:
            raise JaxbnError("The method 'switching' needs a switching_linear_gaussian model.")
        return value

    def scheme(value: Any) -> str:
        check_choice("resampling scheme", value, SCHEMES)
        return value

    def count(value: object) -> int:
        return whole_number("num_particles", value, most=MAX_PARTICLES)

    checks: Any = {"num_particles": count, "resampling": scheme, "ess_threshold": checked_threshold}
    axes = [section.each(key, check, check(config.options[key])) for key, check in checks.items()]
    return [
        Cell(section.name, label, name, **dict(zip(checks, values, strict=True)))
        for name in section.each("methods", method, METHODS[switches])
        for values in itertools.product(*axes)
    ]


def _series(section: Section, config: FilterConfig) -> list[Series]:
    source = section.one_of(_SOURCES)
    if source is None:
        raise JaxbnError(f"Give {' or '.join(map(quoted, _SOURCES))}.")
    if source == "data":
        return [load_filter_data(config, path) for path in section.each("data", section.files.path)]
    if isinstance(config.model, DynamicNetwork) or config.inputs:
        raise JaxbnError("simulate needs a ready-made model with no inputs. Give data.")
    table, count, seed = section.generator("simulate", ("num_steps",))
    steps = whole_number(
        "num_steps", table.get("num_steps", 100), most=_MOST_SIMULATED_STEPS // count
    )
    with jax.default_device(jax.local_devices(backend="cpu")[0]):  # the same series on any hardware
        keys = jax.random.split(jax.random.key(seed), count)
        paths = jax.vmap(lambda key: simulate(key, config.model, num_steps=steps))(keys)
    return [Series(observations, None, {}) for observations in jax.device_get(paths.observations)]
