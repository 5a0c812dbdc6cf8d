"""Running queries on one network, many cases and seeds at once, against exact answers.

A run is row `case` of `query(fold_in(key(0), seed), network, all_cases)`, however it is grouped.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxbn.batch.records import Z_95, Cell, Outcome
from jaxbn.batch.section import Section
from jaxbn.batch.timing import Timed, timed
from jaxbn.core.arrays import float_dtype
from jaxbn.core.errors import JaxbnError, NoWeightError
from jaxbn.core.status import Status, plain_status
from jaxbn.engine.request import DEFAULT_SAMPLES, Request
from jaxbn.engine.streaming import tallied_from
from jaxbn.formats.cases import Cases
from jaxbn.formats.output import json_number
from jaxbn.inference.method_table import answer
from jaxbn.inference.methods.exact import by_elimination
from jaxbn.model.base import Model, structure_of
from jaxbn.model.evidence import UNOBSERVED, case_at, observed_values
from jaxbn.proposals.elimination import DEFAULT_MINI_BUCKET_SIZE, mini_bucket_proposal
from jaxbn.proposals.epis import epis_bn_proposal
from jaxbn.results.posterior import flat_estimate
from jaxbn.results.targets import Targets

_ONE_PROPOSAL_A_CASE = ("mini_bucket", "epis_bn")  # all of its seeds share it
_ONE_PLAN = ("exact", "likelihood_weighting", "rejection")
_NODE_DRAWS_PER_PIECE = 2**30  # for each device: a few seconds, which is all that a kill can lose
_MOST_RUNS_PER_PIECE = 4096
_BYTES_PER_STATE, _BYTES_PER_RUN = 128, 8192
_CASES_WORTH_ONE_PLAN = 16  # fewer are solved alone, each simplified by its evidence


class _Exact(NamedTuple):
    log_evidence: float
    probs: np.ndarray


class QueryStudy:
    def __init__(
        self, section: Section, cells: list[Cell], network: Model, cases: Cases, targets: Targets
    ) -> None:
        self.cells, self.num_cases = cells, len(cases.evidence.codes)
        self.generated = cases.evidence if "generate" in section.values else None
        self._section, self._network, self._cases, self._targets = section, network, cases, targets
        self._exact: dict[int, _Exact | None] = {}
        self._run_bytes = _BYTES_PER_RUN + _BYTES_PER_STATE * (
            sum(targets.sizes) + len(targets.domain)
        )

    def seeds_of(self, cell: Cell) -> Sequence[int | None]:
        return [None] if cell.method == "exact" else self._section.seeds

    def piece_size(self, cell: Cell, num_devices: int) -> int:
        fit = min(self._section.memory // self._run_bytes, _MOST_RUNS_PER_PIECE)
        work = (cell.num_samples or DEFAULT_SAMPLES) * len(self._targets.domain)
        if cell.method != "exact":
            fit = min(fit, num_devices * max(_NODE_DRAWS_PER_PIECE // work, 1))
        if cell.method in _ONE_PROPOSAL_A_CASE:
            fit = min(fit, len(self._section.seeds))
        elif cell.method not in _ONE_PLAN or not structure_of(self._network).tabular:
            fit = 1  # each run learns or plans for itself
        return max(fit, 1)

    def run(
        self, cell: Cell, cases: np.ndarray, seeds: np.ndarray, mesh: Mesh | None
    ) -> list[Outcome]:
        errors = self._cases.errors
        outcomes = [Outcome("invalid_input", message=errors.get(case)) for case in cases.tolist()]
        readable = np.flatnonzero(~np.isin(cases, list(errors)))
        groups = cases[readable] * (cell.method in _ONE_PROPOSAL_A_CASE)
        for rows in (readable[groups == group] for group in np.unique(groups)):
            try:
                found = self._outcomes(
                    cases[rows], self._timed(cell, cases[rows], seeds[rows], mesh)
                )
            except NoWeightError as error:
                found = [Outcome("no_weight", message=str(error))] * len(rows)
            for row, outcome in zip(rows, found, strict=True):
                outcomes[row] = outcome
        return outcomes

    def release(self) -> None:
        self._exact.clear()

    def described_cases(self) -> Iterator[Mapping[str, Any]]:
        evidence, domain = self._cases.evidence, self._targets.domain
        for case in range(self.num_cases):
            one = case_at(evidence, case)
            values = observed_values(one)
            seen = {name: its.tolist() for name, its in one.likelihoods.items() if np.ptp(its)}
            for index in () if case in self._cases.errors else np.flatnonzero(~np.isnan(values)):
                is_real = one.codes[index] == UNOBSERVED
                value = float(values[index]) if is_real else domain.states[index][one.codes[index]]
                seen[domain.variables[index]] = value
            yield {"evidence": seen}

    def _request(self, cases: Any) -> Request:
        evidence = case_at(self._cases.evidence, cases)
        return Request(jax.random.key(0), self._network, evidence, self._targets)

    def _timed(self, cell: Cell, cases: np.ndarray, seeds: np.ndarray, mesh: Mesh | None) -> Timed:
        """Each run is charged its share of the time, and all that its proposal took to build."""
        streams = np.stack([seeds, cases], axis=1).astype(np.uint32)
        request = self._request(cases)._replace(
            num_samples=cell.num_samples,
            max_table_size=cell.max_table_size,
            mesh=mesh,
            streams=streams,
        )
        if cell.method not in _ONE_PROPOSAL_A_CASE:
            built, drawn = Timed(None, 0, 0), timed(lambda: answer(request, cell.method))
        else:
            built = timed(lambda: self._proposal(cell, cases[0]))
            # A case that is answered alone is row 0 of its own key.
            request = request._replace(streams=np.pad(streams, [(0, 0), (0, 1)]))
            drawn = timed(lambda: tallied_from(request, built.result, cell.method))
        compiling = (built.compile_seconds + drawn.compile_seconds) / len(cases)
        running = built.run_seconds + drawn.run_seconds / len(cases)
        return Timed(drawn.result, compiling, running)

    def _proposal(self, cell: Cell, case: int) -> Any:
        network: Any = self._network
        evidence = case_at(self._cases.evidence, case)
        if cell.method == "epis_bn":
            return epis_bn_proposal(network, evidence)
        budget = cell.max_table_size or DEFAULT_MINI_BUCKET_SIZE
        return mini_bucket_proposal(network, evidence, max_table_size=budget)

    def _outcomes(self, cases: np.ndarray, run: Timed) -> list[Outcome]:
        self._solve(sorted(set(cases.tolist())))
        post, real = run.result, float_dtype().type
        is_free = ~self._targets.settled_by(case_at(self._cases.evidence, cases))
        outcomes = []
        for row, case in enumerate(cases.tolist()):
            status, exact = Status(int(plain_status(post.status[row]))), self._exact.get(case)
            outcome = Outcome(
                status.name.lower(),
                post.method,
                exact_log_evidence=None if exact is None else json_number(real(exact.log_evidence)),
                compile_seconds=run.compile_seconds,
                run_seconds=run.run_seconds,
            )
            if status <= Status.UNRELIABLE:
                probs, stderr = (real(part[row]) for part in flat_estimate(post))
                outcome = outcome._replace(
                    log_evidence=json_number(real(post.log_evidence[row])),
                    log_evidence_stderr=json_number(real(post.log_evidence_stderr[row])),
                    max_stderr=json_number(stderr.max()),
                    ess=json_number(real(post.ess[row])),
                    estimates=self._estimates(probs, stderr, exact),
                )
                if exact is not None and is_free[row].any():
                    errors = np.abs(probs - real(exact.probs))[is_free[row]]
                    outcome = _with_coverage(
                        outcome.with_errors(errors), errors, stderr[is_free[row]]
                    )
            outcomes.append(outcome)
        return outcomes

    def _estimates(self, probs: np.ndarray, stderr: np.ndarray, exact: _Exact | None) -> list[Any]:
        domain, truth = self._targets.domain, None if exact is None else exact.probs
        scopes = self._targets.scopes if "targets" in self._section.values else ()
        states = [(domain.variables[v], state) for (v,) in scopes for state in domain.states[v]]
        return [
            [
                *state,
                json_number(probs[at]),
                json_number(stderr[at]),
                None if truth is None else json_number(truth[at]),
            ]
            for at, state in enumerate(states)
        ]

    def _solve(self, cases: list[int]) -> None:
        """Note the exact answers to these cases, where elimination fits."""
        if not self._section.wants_exact or not structure_of(self._network).tabular:
            return
        if len(self._exact) * self._run_bytes > 4 * self._section.memory:  # each is 1/32 of a run
            self._exact.clear()
        unknown = [case for case in cases if case not in self._exact]
        if len(unknown) < _CASES_WORTH_ONE_PLAN or not self._solve_together(np.array(unknown)):
            for case in unknown:
                self._solve_together(np.array(case))

    def _solve_together(self, cases: np.ndarray) -> bool:
        self._exact |= dict.fromkeys(cases.ravel().tolist())
        try:
            post = by_elimination(self._request(cases))
        except JaxbnError:  # over its budget
            return False
        answers = map(_Exact, np.ravel(post.log_evidence), np.atleast_2d(flat_estimate(post).value))
        self._exact |= zip(cases.ravel().tolist(), answers, strict=True)
        return True


def _with_coverage(outcome: Outcome, errors: np.ndarray, stderr: np.ndarray) -> Outcome:
    if not (stderr > 0).all():  # an exact answer has no error bars to check
        return outcome
    coverage = np.float32(np.mean(errors <= Z_95 * stderr))
    return outcome._replace(
        coverage=json_number(coverage), max_z=json_number((errors / stderr).max())
    )
