"""Queries that plain elimination cannot answer: right, or not OK."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbn
from experiments.studies import hard_instances
from jaxbn import (
    Gaussian,
    JaxbnError,
    JaxbnWarning,
    MarkovNetwork,
    Network,
    NoisyMax,
    NoisyOr,
    Status,
    Table,
)
from jaxbn.engine.populations.choices import Dice
from jaxbn.exact.elimination import DenseElimination
from jaxbn.exact.parities import parity_solutions
from jaxbn.exact.probing import probed
from jaxbn.exact.problem import one_case
from jaxbn.inference import contest
from jaxbn.model.tabulate import tabulated
from tests import models
from tests.reference import assert_posterior

ask = functools.partial(jaxbn.query, jax.random.key(0))


def two_modes(count):
    """Only all-0 and all-1 matter. Also gives P(s0 = 1) and log P(e), by the number of ones."""
    agree, pairs = np.array([[0.95, 0.05], [0.05, 0.95]]), itertools.combinations(range(count), 2)
    rows = np.stack([1 - agree, agree], -1)
    seen = {f"e{i}_{j}": Table(rows, parents=[f"s{i}", f"s{j}"]) for i, j in pairs}
    net = Network({f"s{i}": Table([0.49, 0.51]) for i in range(count)} | seen)
    ones = np.arange(count + 1)
    ways = np.cumprod([1, *((count - ones[:-1]) / ones[1:])])
    weights = ways * 0.51**ones * 0.49 ** (count - ones) * 19.0 ** -(ones * (count - ones))
    log_evidence = np.log(weights.sum()) + len(seen) * np.log(0.95)
    return net, dict.fromkeys(seen, 1), weights @ ones / count / weights.sum(), log_evidence


def assert_earned(post, chances, log_evidence):
    assert post.status == Status.OK
    assert abs(post.log_evidence - log_evidence) < 5 * post.log_evidence_stderr + 1e-3
    assert post.log_evidence_stderr < 0.2
    for name, chance in chances.items():
        assert abs(post[name][1] - chance) < 5 * post.stderr[name][1] + 1e-3
        assert post.stderr[name][1] <= 0.0125


class TestExactMoreOften:
    @pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
    def test_a_rare_fault_behind_sensors(self, wrap):
        sensors = {name: Gaussian([0, 8], [1, 2], parents=["fault"]) for name in ("read", "unread")}
        net = Network({"fault": Table([1 - 1e-6, 1e-6]), **sensors})
        post = wrap(ask)(net, net.evidence({"read": 5.5}))
        joint = np.array([1 - 1e-6, 0.5e-6]) * np.exp(-np.square([5.5, 1.25]) / 2)
        fault = joint[1] / joint.sum()
        assert (post.method, post.status, post["read"].tolist()) == ("exact", Status.OK, [5.5, 0])
        assert post.log_evidence == pytest.approx(np.log(joint.sum() / np.sqrt(2 * np.pi)))
        expected = [1 - fault, fault, 8 * fault, 1 + 3 * fault + 64 * fault * (1 - fault)]
        np.testing.assert_allclose([*post["fault"], *post["unread"]], expected, rtol=2e-5)

    def test_hidden_continuous_nodes_that_nothing_asks_for_drop_out(self):
        net = Network(
            {
                "a": Table([0.9, 0.1]),
                "x": Gaussian([0, 1], 1, parents=["a"]),
                "y": Gaussian([0, 3], 1, weights=[[1], [-1]], parents=["a", "x"]),
                "hidden": Gaussian(0, 1, weights=[1], parents=["y"]),
            }
        )
        post = ask(net, [{"x": 0.5, "y": 2.0}, {}], targets="a")
        odds = np.exp((1.5**2 - 0.5**2) / 2) / 9
        assert post.method == "exact"
        np.testing.assert_allclose(post["a"][:, 1], [odds / (1 + odds), 0.1], rtol=1e-6)

    @pytest.mark.slow
    def test_the_gradient_in_a_sensor_is_exact(self):
        def log_evidence(mean):
            sensor = Gaussian(jnp.stack([0.0, mean]), 1, parents=["a"])
            return ask(Network({"a": Table([0.5, 0.5]), "x": sensor}), {"x": 1.0}).log_evidence

        assert jax.jit(jax.grad(log_evidence))(3.0) == pytest.approx(-2 / (1 + np.exp(1.5)), 1e-5)

    def test_sensors_that_oppose_each_other_beyond_the_floats_are_right_or_not_ok(self):
        sensors = {
            "x": Gaussian([0, 50], 1, parents=["a"]),
            "y": Gaussian([0, 60], 1, parents=["a"]),
        }
        net, evidence = Network({"a": Table([0.5, 0.5]), **sensors}), {"x": 50.0, "y": 0.0}
        assert ask(net, evidence)["a"].tolist() == [1, 0]
        apart = {"b": Table(np.eye(2), parents=["a"]), "y": Gaussian([0, 60], 1, parents=["b"])}
        with pytest.warns(JaxbnWarning, match="cannot hold"):
            ask(Network(net.cpds | apart), evidence)

    @pytest.mark.slow
    @settings(max_examples=15)
    @given(st.integers(0, 2**31))
    def test_chains_equal_the_tables_of_noisy_nodes(self, seed):
        rng = np.random.default_rng(seed)
        causes = {f"c{i}": Table(rng.dirichlet([3, 1])) for i in range(8)}
        shuffled = [rng.permutation(list(causes)).tolist() for _ in range(3)]
        effects = rng.dirichlet([2, 1, 1], (8, 2))
        net = Network(
            {
                "or": NoisyOr(rng.choice([0, 0.3, 0.9, 1], 8), leak=0.01, parents=shuffled[0]),
                "max": NoisyMax(
                    effects, leak=[0.8, 0.2, 0], parents=shuffled[1], states=list("abc")
                ),
                "both": NoisyOr(0.4, parents=["or", *shuffled[2]]),
                **causes,
            }
        )
        cases = [{"or": 0, "max": "b"}, {"both": 1, "max": [1, 2, 5]}]
        for evidence in (cases, cases[0], {"or": 0, "max": "a", "both": 1}):
            found, expected = ask(net, evidence), ask(tabulated(net), evidence)
            assert found.method == "exact"
            np.testing.assert_allclose(found.log_evidence, expected.log_evidence, rtol=1e-5)
            for name in net.variables:
                np.testing.assert_allclose(found[name], expected[name], atol=1e-6)

    def test_noisy_ors_with_a_hundred_parents(self):
        rng = np.random.default_rng(0)
        priors, strengths = 10 ** rng.uniform(-4, -2, 100), rng.random((9, 100))
        causes = {f"c{i}": Table([1 - prior, prior]) for i, prior in enumerate(priors)}
        findings = {
            f"f{i}": NoisyOr(row, leak=0.01, parents=causes) for i, row in enumerate(strengths)
        }
        post = ask(
            Network(causes | findings), {f"f{i}": int(i < 6) for i in range(9)}, targets="c0"
        )
        terms = []  # by inclusion and exclusion over the positive findings
        for off in map(np.array, itertools.product([False, True], repeat=6)):
            on = priors * np.prod(1 - strengths[np.r_[off, [True] * 3]], axis=0)
            whole = (-1) ** off.sum() * 0.99 ** (off.sum() + 3) * np.prod(1 - priors + on)
            terms.append([whole, whole * on[0] / (1 - priors[0] + on[0])])
        total, with_first = np.sum(terms, axis=0)
        assert post.method == "exact"
        np.testing.assert_allclose(
            [post.log_evidence, post["c0"][1]], [np.log(total), with_first / total], 1e-5
        )

    @pytest.mark.slow
    @settings(max_examples=40)
    @given(st.integers(0, 2**31))
    def test_slices_equal_enumeration(self, seed):
        rng = np.random.default_rng(seed)
        net = models.random_network(rng, 8, least_states=2, zeros=0.3)
        evidence = models.random_evidence(rng, net, 2)
        post = ask(net, evidence, max_table_size=6, targets=[*net.variables, ("v1", "v6")])
        assert post.method == "exact"
        assert_posterior(post, net, evidence, stderr_below=1e-30)

    @settings(max_examples=40)
    @given(st.integers(0, 2**31))
    def test_listing_the_solutions_of_parity_checks_equals_elimination(self, seed):
        rng = np.random.default_rng(seed)
        names = [f"b{i}" for i in range(rng.integers(5, 24))]
        odd = np.indices((2,) * 4).sum(axis=0) % 2
        checks = [
            (rng.permutation(names)[:4].tolist(), rng.random(odd.shape) * (odd ^ rng.integers(2)))
            for _ in range(6)
        ]
        net = MarkovNetwork(
            dict.fromkeys(names, 2), [*checks, *((name, rng.random(2)) for name in names)]
        )
        problem, targets = one_case(net, net.evidence({"b1": 1})), [(0,), (3, 1, 2)]
        log_evidence, posteriors = DenseElimination(problem, targets).solve()
        found = parity_solutions(problem, targets).solve(lambda _: None)
        assert found[0] == pytest.approx(log_evidence)
        if log_evidence > -np.inf:
            np.testing.assert_allclose(found[1], np.concatenate(posteriors, axis=None), atol=1e-12)

    def test_probing_drops_only_states_that_no_solution_has(self):
        rng, dropped = np.random.default_rng(0), 0
        for _ in range(60):
            scopes = [rng.permutation(list("abcdefgh"))[:2].tolist() for _ in range(11)]
            factors = [(scope, rng.random((3, 3)) * (rng.random((3, 3)) < 0.6)) for scope in scopes]
            net = MarkovNetwork(dict.fromkeys("abcdefgh", 3), factors)
            problem = one_case(net, net.evidence())
            before, after = (
                DenseElimination(one, []).solve()[0] for one in (problem, probed(problem))
            )
            assert after == pytest.approx(before)
            dropped += sum(problem.sizes) - sum(probed(problem).sizes)
        assert dropped > 20


def constrained():
    """Zeros, a parity check, a copy, a large variable, soft evidence, and targets below it all."""
    rng = np.random.default_rng(3)
    bits = {f"b{i}": Table(rng.dirichlet([4, 4])) for i in range(5)}
    parity = np.eye(2)[np.indices((2, 2, 2)).sum(axis=0) % 2]
    net = Network(
        {
            **bits,
            "p": Table(parity, parents=["b0", "b1", "b2"]),
            "copy": Table(np.eye(2), parents=["b3"]),
            "many": Table(rng.dirichlet(np.ones(5), (2, 2)), parents=["b0", "copy"]),
            "below": Table(rng.dirichlet(np.ones(3), (5, 2)), parents=["many", "b4"]),
            **{
                f"e{i}{j}": Table(rng.dirichlet([1, 1], (2, 2)), parents=[f"b{i}", f"b{j}"])
                for i, j in itertools.combinations(range(5), 2)
                if i + j != 5
            },
        }
    )
    evidence = {name: 1 for name in net.variables if name[0] == "e"}
    return net, evidence | {"p": 1, "many": [1, 0, 3, 2, 0.5]}


@pytest.mark.parametrize("method", ["annealed", "gibbs"])
class TestPopulationsAndChains:
    def check(self, post, net, evidence):
        exact = ask(net, evidence, targets=list(post))
        assert post.status == Status.OK
        for target in post:
            assert (abs(post[target] - exact[target]) <= 5 * post.stderr[target] + 1e-6).all()
            assert post.stderr[target].max() < 0.008
        assert not any(post.stderr[name].any() for name, seen in evidence.items() if seen == 1)
        if post.method == "annealed":
            assert abs(post.log_evidence - exact.log_evidence) < 5 * post.log_evidence_stderr < 0.15

    @pytest.mark.slow
    def test_known_and_traced_evidence_equal_elimination(self, method, optimised):
        net, evidence = constrained()
        run = functools.partial(ask, method=method, targets=[*net.variables, ("below", "b1")])
        self.check(run(net, evidence), net, evidence)
        cases = [evidence, {"many": [1, 1, 1, 2, 1], "b1": 0}]
        posts = jax.jit(lambda cases: run(net, cases))(net.evidence(cases))
        for row, case in enumerate(cases):
            self.check(jax.tree.map(lambda leaf, at=row: leaf[at], posts), net, case)

    @pytest.mark.slow
    def test_a_markov_network_gives_one_answer_on_any_devices(self, method):
        net = models.grid(np.random.default_rng(0), 5)
        alone = ask(net, {"g0_0": 1}, method=method)
        self.check(alone, net, {"g0_0": 1})
        mesh = jax.make_mesh((2,), ("devices",), devices=jax.devices()[:2])
        split = ask(net, {"g0_0": 1}, method=method, mesh=mesh)
        np.testing.assert_allclose(split["g2_2"], alone["g2_2"], atol=1e-6)

    @pytest.mark.slow
    def test_noisy_findings_and_leaves(self, method):
        rng = np.random.default_rng(1)
        causes = {f"c{i}": Table([0.8, 0.2]) for i in range(9)}
        leaks = 0.0, 0.02, 0.1, 0.01
        findings = {
            f"f{i}": NoisyOr(rng.random(9), leak=leak, parents=causes)
            for i, leak in enumerate(leaks)
        }
        net, evidence = Network(causes | findings), {"f0": 1, "f1": 1, "f2": 0, "c4": 0}
        self.check(ask(net, evidence, method=method), net, evidence)

    def test_there_is_no_gradient(self, method):
        with pytest.raises(JaxbnError, match="no gradient"):
            jax.jit(jax.grad(lambda net: ask(net, {"B": 1}, method=method)["A"][0]))(
                models.copies()
            )


def test_the_dice_are_uniform_and_unrelated():
    dice = Dice.thrown(jnp.array([1, 2], jnp.uint32), 512, 2048)
    numbers = np.asarray(jax.vmap(lambda step: dice.at(step).uniform(np.float32))(jnp.arange(512)))
    square = np.stack([numbers[i::2, j::2].ravel() for i in (0, 1) for j in (0, 1)], axis=1)
    counts = np.histogramdd(square, bins=8, range=[(0, 1)] * 4)[0]
    assert 0 < numbers.min() < numbers.max() < 1
    assert abs(((counts - 64) ** 2 / 64).sum() - 4095) < 4 * np.sqrt(2 * 4095)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
class TestOkIsEarned:
    def test_auto_and_annealing_weigh_both_modes_of_forty_spins(self):
        net, evidence, chance, log_evidence = two_modes(40)
        shares = []
        post = ask(net, evidence, targets="s0", progress=shares.append)
        assert_earned(post, {"s0": chance}, log_evidence)
        assert post.log_upper_bound >= log_evidence - 1e-3
        assert shares == sorted(shares)
        assert shares[-1] == 1
        assert_earned(
            ask(net, evidence, targets="s0", method="annealed"), {"s0": chance}, log_evidence
        )

    @pytest.mark.parametrize(
        ("family", "seed"), [("coupled_spins", 0), ("rare_causes", 0), ("high_rate_code", 0)]
    )
    def test_auto_on_hard_instances(self, family, seed):
        net, evidence, chances, log_evidence, _ = hard_instances.FAMILIES[family](
            np.random.default_rng(seed)
        )
        post = ask(net, evidence, targets=chances)
        assert post.method != "exact"
        assert_earned(post, chances, log_evidence)

    def test_a_lighter_mode_that_only_a_refuted_estimator_found_is_not_dropped(self, monkeypatch):
        monkeypatch.setattr(contest, "_BUDGET", 10**9)
        pair, names = np.ones((8, 8)), dict.fromkeys((f"x{i}" for i in range(30)), 8)
        pair[6:, 6:] = np.exp(0.7738974 + 0.25 * (1 - np.eye(2)))  # so that 6 and 7 hold 30%
        factors = [(name, np.exp([0] * 6 + [-12] * 2)) for name in names]
        factors += [(scope, pair) for scope in itertools.combinations(names, 2)]
        with pytest.warns(JaxbnWarning, match="missed a mode"):
            post = ask(MarkovNetwork(names, factors), targets="x0")
        assert abs(post["x0"][6] - 0.15) < 3 * post.stderr["x0"][6] < post["x0"][6] * 2

    def test_auto_says_so_when_its_budget_ends_and_does_not_advise_itself(self, monkeypatch):
        monkeypatch.setattr(contest, "_BUDGET", 0)
        net, evidence, *_ = hard_instances.coupled_spins(np.random.default_rng(0))
        with pytest.warns(JaxbnWarning, match="no second estimator") as caught:
            assert ask(net, evidence).status == Status.UNRELIABLE
        assert "auto" not in str(caught[0].message)


@pytest.mark.slow
def test_a_noisy_leaf_does_not_spare_annealing_its_check(optimised):
    causes = {f"c{i}": Table([0.9, 0.1]) for i in range(9)}
    digits, rows = {f"x{i}": Table(np.full(8, 1 / 8)) for i in range(6)}, np.full((8, 8), 0.5)
    rows[:7, 7] = rows[7, :7] = 1e-30  # nothing leads to all sevens, which hold half
    rows[7, 7] = 0.5 * 7 ** (6 / 15) / 2
    rows[:7, :7] /= 2
    pairs = itertools.combinations(digits, 2)
    seen = {a + b: Table(np.stack([1 - rows, rows], axis=-1), parents=[a, b]) for a, b in pairs}
    net = Network(causes | digits | seen | {"leaf": NoisyOr(0.5, parents=causes)})
    with pytest.warns(JaxbnWarning, match="UNRELIABLE"):
        ask(net, dict.fromkeys(seen, 1), targets=["x0", "leaf"], method="annealed", num_samples=1)


@pytest.mark.slow
def test_gibbs_is_not_ok_where_its_chains_are_stuck():
    net, evidence, *_ = two_modes(30)
    with pytest.warns(JaxbnWarning, match="not mixed"):
        assert ask(net, evidence, targets="s0", method="gibbs").status == Status.UNRELIABLE


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbn.JaxbnWarning")
@pytest.mark.parametrize(("method", "count"), [("epis_bn", 8), ("ais_bn", 8), ("epis_bn", 21)])
def test_a_proposal_that_misses_a_mode_is_not_ok(method, count, optimised):
    net, evidence, chance, _ = two_modes(count)
    for seed in range(3):
        post = jaxbn.query(jax.random.key(seed), net, evidence, targets="s0", method=method)
        assert post.status != Status.OK or abs(post["s0"][1] - chance) < 5 * post.stderr["s0"][1]


@pytest.mark.slow
def test_traced_auto_is_ok_only_where_it_is_right(optimised):
    net, evidence, chance, _ = two_modes(6)
    run = jax.jit(
        jax.vmap(lambda key: jaxbn.query(key, net, evidence, targets="s0", max_table_size=4))
    )
    post = run(jax.random.split(jax.random.key(0), 2))
    is_right = abs(post["s0"][:, 1] - chance) < 5 * post.stderr["s0"][:, 1]
    assert (is_right | (post.status == Status.UNRELIABLE)).all()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_rare_fault_behind_a_hidden_level(wrap):
    net = Network(
        {
            "fault": Table([1 - 1e-7, 1e-7]),
            "level": Gaussian([0, 8], 0.6, parents=["fault"]),
            "sensor": Gaussian(0, 0.8, weights=[1], parents=["level"]),
        }
    )
    post = wrap(lambda net: ask(net, {"sensor": 6.0}, targets="fault"))(net)
    odds = 1e-7 * np.exp((36 - 4) / 2)
    assert post.status == Status.OK
    assert post["fault"][1] == pytest.approx(odds / (1 + odds), rel=1e-4)
