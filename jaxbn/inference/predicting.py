"""`predict`: from a data frame to a data frame."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxbn.core.arrays import Key, is_eager
from jaxbn.core.errors import JaxbnError, quoted
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.status import Status, status_names
from jaxbn.inference.query import query
from jaxbn.model.base import Model, structure_of
from jaxbn.model.cells import match_columns
from jaxbn.model.evidence import Evidence, domain_of
from jaxbn.model.frames import columns_of, frame_like, is_frame
from jaxbn.model.observations import evidence_from_frame
from jaxbn.results.posterior import Posterior, flat_estimate, labelled_quantiles, targets_of


@in_standard_modes
def predict(
    key: Key,
    network: Model,
    frame: Any,
    *,
    targets: str | Iterable[str] | None = None,
    **options: Any,
) -> Any:
    """Each row's `targets`, from its other columns. The targets' own columns are never used.

    With no `targets`, it fills in the missing cells of every variable, and keeps the others.

    The result is a frame of the same kind and index. For each target it has a column of that name,
    with the likeliest label or the mean, and "NAME=STATE" for each probability, or "NAME=variance".
    "status" names each row's `Status`. Each target is the likeliest on its own; `most_probable`
    gives the likeliest combination. Other options are those of `query`.

    >>> import jax, jaxbn, pandas
    >>> frame = pandas.DataFrame({"smoke": ["yes"], "report": ["yes"], "fire": ["no"]})
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> jaxbn.predict(key, net, frame, targets="fire")["fire"][0]
    'yes'
    """
    domain = structure_of(network).domain
    if not is_frame(frame) or not is_eager(network):
        raise JaxbnError(
            f"predict takes a pandas, Polars or Arrow frame outside jit, not {quoted(frame)}. For "
            "other evidence, use query."
        )
    names = [] if targets is None else [domain.variables[v] for v in domain.indices(targets)]
    columns = columns_of(frame)
    headings = list(columns)
    matched = match_columns(domain, headings).items()
    used = {name: columns[headings[at]] for at, name in matched if name not in names}
    evidence = evidence_from_frame(domain, used, len(frame))
    posterior = query(key, network, evidence, targets=None if targets is None else names, **options)
    return frame_like(frame, predicted_columns(posterior, evidence))


def predicted_columns(posterior: Posterior, evidence: Evidence) -> Mapping[str, Any]:
    domain, columns = domain_of(evidence), dict[str, Any]()
    entries, status = np.asarray(flat_estimate(posterior).value), np.asarray(posterior.status)
    for (variable,), span in targets_of(posterior).slices.items():
        name, states, own = domain.variables[variable], domain.states[variable], entries[:, span]
        if variable in domain.continuous:
            seen = evidence.values[:, domain.continuous.index(variable)]  # with all its digits
            columns[name] = np.where(np.isnan(seen), own[:, 0], seen)
            figures = {"variance": own[:, 1]}
        else:
            best = np.where(
                status > Status.UNRELIABLE, evidence.codes[:, variable].clip(-1), own.argmax(axis=1)
            )
            columns[name] = np.fromiter([*states, None], object)[best].tolist()
            figures = dict(zip(states, own.T, strict=True))
        for state, values in figures.items():
            columns[domain.unused_name(f"{name}={state}")] = values.astype(float)
    quantiles = labelled_quantiles(posterior)
    columns |= {f"{name} quantile {level}": its for (name, level), its in quantiles.items()}
    return columns | {domain.unused_name("status"): status_names(status).tolist()}
