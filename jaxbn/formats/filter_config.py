"""The TOML file that describes a ready-made state-space model and how to filter with it."""

import dataclasses
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxbn.core.errors import JaxbnError, check_choice, listed, quoted
from jaxbn.filtering.linear import LinearGaussian, SwitchingLinearGaussian
from jaxbn.filtering.models import HiddenMarkov, StochasticVolatility
from jaxbn.formats.assembly import located
from jaxbn.formats.text import read_text

VERSION = 1

_MODELS: dict[str, Any] = {
    "linear_gaussian": LinearGaussian,
    "switching_linear_gaussian": SwitchingLinearGaussian,
    "stochastic_volatility": StochasticVolatility,
    "hidden_markov": HiddenMarkov,
}


class FilterConfig(NamedTuple):
    model: Any
    observations: Sequence[str] = ()  # the names of columns
    inputs: Sequence[str] = ()
    options: Mapping[str, Any] = {}  # for `particle_filter`


def load_filter_config(path: str) -> FilterConfig:
    text = read_text(path)
    with located(path):
        try:
            config = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise JaxbnError(f"This is not valid TOML: {error}.") from None
        if config.get("version", VERSION) != VERSION:
            raise JaxbnError(
                f"This file has version {quoted(config['version'])}, and this jaxbn reads "
                f"version {VERSION}."
            )
        _checked(
            config,
            "the file",
            ("version", "model", "parameters", "data", "filter"),
            ("model", "parameters"),
        )
        check_choice("model", config["model"], list(_MODELS))
        fields = dataclasses.fields(_MODELS[config["model"]])
        required = [field.name for field in fields if field.default is dataclasses.MISSING]
        parameters = _checked(
            config["parameters"], "[parameters]", [field.name for field in fields], required
        )
        data = _checked(config.get("data", {}), "[data]", ("observations", "inputs"))
        options = _checked(
            config.get("filter", {}), "[filter]", ("num_particles", "resampling", "ess_threshold")
        )
        return FilterConfig(
            _MODELS[config["model"]](**parameters),
            _names(data, "observations"),
            _names(data, "inputs"),
            options,
        )


def _checked(
    section: object, title: str, allowed: Sequence[str], required: Sequence[str] = ()
) -> dict[str, Any]:
    if not isinstance(section, dict):
        raise JaxbnError(f"{title} must be a table of keys, not {quoted(section)}.")
    for name in section:
        check_choice(f"key of {title} named", name, allowed)
    if absent := [name for name in required if name not in section]:
        raise JaxbnError(f"{listed(absent)} must be given in {title}.")
    return section


def _names(data: Mapping[str, Any], key: str) -> list[str]:
    names = data.get(key, [])
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise JaxbnError(f"{key} in [data] must be a list of column names, not {quoted(names)}.")
    return names
