"""An experiment's TOML file, checked in full and turned into studies."""

import hashlib
import json
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbn.batch import filter_sweeps, query_sweeps
from jaxbn.batch.records import Study
from jaxbn.batch.section import MAX_RUNS, Files, Section, checked_seeds
from jaxbn.core.arrays import float_dtype
from jaxbn.core.errors import JaxbnError, positive_number, quoted
from jaxbn.formats.assembly import located
from jaxbn.formats.text import read_text
from jaxbn.formats.toml import checked_keys, parse_toml

VERSION = 1

_DEFAULT_MEMORY_MB = 1024
_SHARED_KEYS = ("name", "seeds", "compare_with_exact")
_KINDS: dict[str, Any] = {"query": query_sweeps, "filter": filter_sweeps}


class Identity(NamedTuple):
    """All that decides an experiment's results. The memory budget and the devices do not."""

    settings: dict[str, Any]
    files: dict[str, str]  # digests of their text
    generated: str  # a digest of the random cases
    precision: str


class Experiment(NamedTuple):
    studies: list[Study]
    num_runs: int
    identity: Identity


def load_experiment(path: str) -> Experiment:
    text, files = read_text(path), Files(os.path.dirname(path))
    with located(path):
        config = parse_toml(text, VERSION)
        checked_keys(config, "the file", ("version", "seeds", "memory_mb", *_KINDS))
        memory = int(
            positive_number("memory_mb", config.get("memory_mb", _DEFAULT_MEMORY_MB)) * 2**20
        )
        checked_seeds(config.get("seeds", 1))
        sections = _sections(config, files, memory)  # every key first, since files can be slow
        studies: list[Study] = []
        num_runs = 0
        for kind, title, section in sections:
            with located(title):
                for study in _KINDS[kind].studies_of(section):
                    studies.append(study)
                    num_runs += study.num_cases * sum(map(len, map(study.seeds_of, study.cells)))
                    if num_runs > MAX_RUNS:
                        raise JaxbnError(f"The grid passes the limit of {MAX_RUNS:,} runs.")
    settings = {key: config[key] for key in config if key not in ("version", "memory_mb")}
    generated = hashlib.sha256()
    for leaf in jax.tree.leaves([study.generated for study in studies]):
        generated.update(np.asarray(leaf).tobytes())
    settings = json.loads(json.dumps(settings, default=str))
    return Experiment(
        studies,
        num_runs,
        Identity(settings, files.digests, generated.hexdigest(), float_dtype().name),
    )


def _sections(config: dict[str, Any], files: Files, memory: int) -> list[tuple[str, str, Section]]:
    found, names = [], set()
    for kind, module in _KINDS.items():
        tables = config.get(kind, [])
        for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
            title = f"[[{kind}]] {number}"
            checked_keys(table, title, (*module.KEYS, *_SHARED_KEYS), module.KEYS[:1])
            with located(title):
                section = Section(table, f"{kind}{number}", config.get("seeds", 1), files, memory)
            if section.name in names:
                raise JaxbnError(f"Two sweeps have the name {quoted(section.name)}.")
            names.add(section.name)
            found.append((kind, title, section))
    if not found:
        raise JaxbnError("There is nothing to run. Add a [[query]] or a [[filter]] table.")
    return found
