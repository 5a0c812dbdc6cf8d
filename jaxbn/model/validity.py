"""Checking values again at the point of use, since `tree.map` and `jit` skip validation."""

import jax
import numpy as np

from jaxbn.core.arrays import Array, is_eager, is_traced, to_host
from jaxbn.core.categorical import normalised_rows
from jaxbn.core.errors import JaxbnError
from jaxbn.core.lookup import flattened, row_groups
from jaxbn.model.base import Model, structure_of, tables_of
from jaxbn.model.evidence import Evidence, check_codes
from jaxbn.model.markov import check_factor
from jaxbn.model.observations import EvidenceLike, as_evidence
from jaxbn.model.table import normalised_tables


def tables_are_valid(model: Model) -> Array:
    tables, valid = tables_of(model), np.True_
    if not structure_of(model).directed:
        values = flattened([np.ones(1), *tables])
        return ((values >= 0) & (values < np.inf)).all()
    with np.errstate(invalid="ignore"):
        for rows in row_groups([table.shape for table in tables]).stack(tables):
            valid = valid & normalised_rows(rows)[1]
    return valid


def _check_tables(model: Model) -> None:
    """Raise the error that names the first bad value. The values must be known."""
    structure, tables = structure_of(model), tables_of(model)
    if structure.directed:
        normalised_tables(structure.domain, structure.scopes, tables)
    else:
        for scope, values in zip(structure.scopes, tables, strict=True):
            check_factor(structure.domain, scope, np.asarray(values))


def checked_evidence(model: Model, evidence: EvidenceLike) -> Evidence:
    """Evidence as arrays, on the host if known. Outside `jit`, bad tables or one bad case raise."""
    evidence = as_evidence(structure_of(model).domain, evidence)
    evidence = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else to_host(leaf), evidence)
    if is_eager(model, evidence):
        if structure_of(model).tabular and not tables_are_valid(model):
            _check_tables(model)
        if not evidence.batch_shape:
            check_codes(evidence)
    return evidence


def checked_case(model: Model, evidence: EvidenceLike, caller: str) -> Evidence:
    evidence = checked_evidence(model, evidence)
    if evidence.batch_shape:
        raise JaxbnError(f"{caller} takes one case of evidence, not a batch.")
    return evidence
