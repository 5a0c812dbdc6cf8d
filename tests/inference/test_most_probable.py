import contextlib
import itertools
import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxbn
from jaxbn import Gaussian, JaxbnError, JaxbnWarning, Network, Status, Table, most_probable
from tests import models, reference
from tests.cli.test_commands import run

KEY = jax.random.key(0)


def assert_best(best, net, evidence, names, tolerance=2e-6):
    joint = reference.marginal(net, evidence, *names) * reference.joint(net, evidence).sum()
    assert np.exp(best.log_prob) == pytest.approx(joint.max(), rel=tolerance)
    assert joint[tuple(int(best[name]) for name in names)] == pytest.approx(
        joint.max(), rel=tolerance
    )
    assert best.log_upper_bound >= best.log_prob


@pytest.mark.parametrize("seed", range(40))
def test_it_equals_enumeration(seed):
    rng = np.random.default_rng(seed)
    net = models.random_network(rng, 8) if seed % 4 else models.grid(rng, 3, states=3)
    evidence = models.random_evidence(rng, net, 2) if seed % 4 else {}
    names = net.variables if seed % 3 else rng.permutation(net.variables)[:3].tolist()
    if not reference.joint(net, evidence).any():
        with pytest.raises(JaxbnError, match="impossible"):
            most_probable(KEY, net, evidence)
        return
    best = most_probable(KEY, net, evidence, targets=names)
    assert (best.method, best.status) == ("exact", Status.OK)
    assert_best(best, net, evidence, names, 1e-5)
    assert best.assignment == {name: net.states(name)[best[name]] for name in names}


@pytest.mark.filterwarnings("ignore:UNRELIABLE. the search")
@pytest.mark.parametrize(("seed", "count"), [(0, 16), (1, 16), (2, 12)])
def test_a_search_finds_it_and_bounds_it(seed, count):
    net = models.grid(np.random.default_rng(seed), 4, states=2)
    best = most_probable(
        KEY, net, targets=net.variables[:count], max_table_size=8 if count == 16 else 16
    )
    assert best.method == "search"
    assert_best(best, net, {}, net.variables[:count], 1e-5)
    assert (best.status == Status.OK) == (best.log_upper_bound - best.log_prob < 1e-4)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_batch_with_soft_and_impossible_rows(wrap):
    net = jaxbn.example("asia")
    cases = [{"xray": "yes"}, {"dysp": [0.2, 3.0], "smoke": "no"}, {"lung": "yes", "either": "no"}]
    with pytest.warns(JaxbnWarning) if wrap is not jax.jit else contextlib.nullcontext():
        best = wrap(lambda cases: most_probable(KEY, net, cases, targets=["bronc", "lung"]))(
            net.evidence(cases)
        )
    assert best.status.tolist() == [Status.OK, Status.OK, Status.NO_WEIGHT]
    assert best.assignment["bronc"][2] is None
    for row in range(2):
        assert_best(
            jax.tree.map(lambda leaf, row=row: leaf[row], best), net, cases[row], ["bronc", "lung"]
        )


@pytest.mark.slow
def test_a_large_batch_gives_what_single_cases_give():
    net = jaxbn.example("asia")
    frame = jaxbn.forward_sample(KEY, net, num_samples=3000).to_frame()[["xray", "dysp", "smoke"]]
    best = most_probable(KEY, net, frame)
    codes = {name: best[name] for name in net.variables}
    np.testing.assert_allclose(net.log_prob(net.evidence(codes=codes)), best.log_prob, 1e-5)
    for row in frame.drop_duplicates().index:
        assert best.log_prob[row] == pytest.approx(most_probable(KEY, net, frame.loc[row]).log_prob)


def test_the_viterbi_path_behind_gaussian_readings():
    first, move, seen = (
        np.array([0.6, 0.4]),
        np.array([[0.9, 0.1], [0.2, 0.8]]),
        [0.1, 1.4, 0.7, 2.5, 2.0, -1.0],
    )
    start = Network(
        {"X": Table(first, states=["off", "on"]), "Y": Gaussian([0, 2], 1, parents=["X"])}
    )
    model = jaxbn.DynamicNetwork(start, {"X": Table(move, parents=["X[t-1]"])})
    chances = {
        path: first[path[0]]
        * move[path[:-1], path[1:]].prod()
        * stats.norm.pdf(seen, np.multiply(path, 2)).prod()
        for path in itertools.product((0, 1), repeat=6)
    }
    best, path = most_probable(KEY, model, {"Y": seen}), max(chances, key=chances.get)
    assert best.assignment == {"X": [("off", "on")[state] for state in path]}
    assert best.log_prob == pytest.approx(np.log(chances[path]))
    with pytest.raises(JaxbnError, match="discrete targets, unlike 'Y'"):
        most_probable(KEY, start, targets="Y")


def test_the_command_line_and_a_map_file(tmp_path):
    best = most_probable(KEY, net := jaxbn.example("asia"), {"dysp": "yes"})
    words = "query", "asia", "-e", "dysp=yes", "--most-probable"
    assert (
        json.loads(run(*words, "--json", "-o", tmp_path / "a.MAP").stdout)["assignment"]
        == best.assignment
    )
    assert (tmp_path / "a.MAP").read_text().split() == [
        "MAP",
        "8",
        *(str(best[n]) for n in net.variables),
    ]
    assert "exact, status OK" in run(*words).stdout
    assert run(*words, "-t", "lung", "-o", tmp_path / "a.MAP").exit_code == 2
