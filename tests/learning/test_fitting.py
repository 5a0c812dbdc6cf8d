"""From a data frame to a network, and to predictions."""

import warnings

import jax
import networkx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, special, stats

import jaxbn
from jaxbn import Gaussian, JaxbnError, JaxbnWarning, Network, Table, fit_network
from tests import models
from tests.cli.test_commands import run
from tests.continuous import known

KEY = jax.random.key(0)
ARCS = [("plan", "calls"), ("calls", "left"), ("plan", "left")]


def customers(count=400):
    rng = np.random.default_rng(0)
    plan = rng.choice(["small", "large", "None"], count)
    calls = rng.poisson(1 + (plan == "small")).clip(max=3)
    return pd.DataFrame({"plan": plan, "calls": calls, "left": rng.random(count) < calls / 4})


def assert_same(one, other, **tolerance):
    assert [one.states(n) for n in one.variables] == [other.states(n) for n in one.variables]
    for name, cpd in one.cpds.items():
        for pair in zip(*map(jax.tree.leaves, (cpd, other.cpds[name])), strict=True):
            np.testing.assert_allclose(*pair, **tolerance)


def test_tables_agree_with_pgmpys_from_any_graph_and_any_frame():
    frame = customers()
    theirs = pytest.importorskip("pgmpy.models").DiscreteBayesianNetwork(ARCS).fit(frame)
    ours = fit_network(ARCS, frame, prior=0)
    assert_same(ours.network, jaxbn.from_pgmpy(theirs))
    assert ours.log_likelihoods[-1] == pytest.approx(ours.network.log_prob(frame).sum())
    columns = frame.to_dict("list")
    for graph, data in (
        ({"calls": "plan", "left": ["calls", "plan"]}, pl.DataFrame(columns)),
        (networkx.DiGraph(ARCS), frame.to_dict("records")),
        (ours.network, columns),
        (ARCS, frame.convert_dtypes()),
    ):
        assert_same(ours.network, fit_network(graph, data, prior=0).network)
    counted = frame.value_counts().reset_index()
    assert_same(
        fit_network(ARCS, frame).network, fit_network(ARCS, counted, weights="count").network
    )


def test_categoricals_keep_their_order_and_intervals_and_tuples_are_labels():
    frame = pd.DataFrame(
        {
            "size": pd.Categorical(["low", "high", "low", "low"], ["low", "mid", "high"]),
            "band": pd.qcut([1.0, 20, 3, 100], 2),
            "pair": [(1, 2), (0, 5), (1, 2), (0, 5)],
        }
    )
    net = fit_network([("size", "band"), ("band", "pair")], frame, prior=0).network
    assert (net.states("size"), net.states("pair")) == (("low", "mid", "high"), ((0, 5), (1, 2)))
    assert net.states("band") == tuple(frame["band"].cat.categories)
    assert jaxbn.query(KEY, net, {"pair": (1, 2)})["band"].tolist() == [1, 0]
    assert jaxbn.predict(KEY, net, frame, targets="pair")["pair"].tolist() == frame["pair"].tolist()
    drawn = jaxbn.forward_sample(KEY, net, num_samples=20).to_frame()
    assert np.isfinite(net.log_prob(drawn)).all()


def test_conditional_gaussians_agree_with_least_squares_far_from_zero():
    rng = np.random.default_rng(1)
    c, x = rng.choice(["a", "b"], 60), rng.normal(1.7e9, [10, 1000], (60, 2))
    y = np.where(c == "a", 2, -1) * x[:, 0] + x[:, 1] / 2 + rng.normal(size=60)
    frame = pd.DataFrame({"c": c, "u": x[:, 0], "v": x[:, 1], "y": y})
    cpd = fit_network({"y": ["u", "c", "v"]}, frame).network.cpds["y"]
    for row, own in enumerate((c == "a", c == "b")):
        design = np.column_stack([np.ones(own.sum()), x[own] - 1.7e9])
        terms, squares, *_ = np.linalg.lstsq(design, y[own] - y[own].mean())
        np.testing.assert_allclose(cpd.weights[row], terms[1:], rtol=1e-6)
        assert cpd.std[row] == pytest.approx((squares[0] / (own.sum() - 3)) ** 0.5, rel=1e-4)


def test_a_softmax_and_a_noisy_or_maximise_their_likelihoods():
    rng = np.random.default_rng(2)
    x, causes = rng.normal(50, 10, 3000), rng.random((3000, 2)) < 0.4
    on = rng.random(3000) > 0.95 * np.prod(1 - causes * [0.8, 0.3], axis=1)
    frame = pd.DataFrame({"x": x, "s": rng.random(3000) < special.expit(x / 10 - 5)})
    frame = frame.assign(a=causes[:, 0], b=causes[:, 1], e=np.where(on, "fault", "ok"))
    net = fit_network({"s": "x", "e": ["a", "b"]}, frame, kinds={"e": "noisy_or"}, prior=0).network

    def best(chance, seen, start):
        def loss(terms):
            return -stats.bernoulli.logpmf(seen, chance(terms)).sum()

        return optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-7).x

    softmax, noisy = net.cpds["s"], net.cpds["e"]
    expected = best(lambda terms: special.expit(terms[0] + terms[1] * x), frame["s"], [-5, 0.1])
    np.testing.assert_allclose(
        [*np.diff(softmax.bias), *np.diff(softmax.weights[:, 0])], expected, 1e-4
    )
    expected = best(
        lambda p: 1 - (1 - p[0]) * np.prod(1 - causes * p[1:], axis=1), on, [0.05, 0.8, 0.3]
    )
    np.testing.assert_allclose([noisy.leak, *noisy.strengths], expected, 1e-4)


@pytest.mark.slow
def test_em_on_a_mixed_network_ends_where_the_likelihood_is_flat():
    rng = np.random.default_rng(3)
    truth = Network(known.random_cpds(rng, 4, switches=(2,)))
    frame = jaxbn.forward_sample(KEY, truth, num_samples=150).to_frame()
    frame = frame.mask(rng.random(frame.shape) < 0.25)
    fit = fit_network(
        {n: truth.parents(n) for n in truth.variables}, frame, prior=0, tolerance=1e-10
    )
    cases = [{n: v for n, v in row.items() if v == v} for row in frame.to_dict("records")]
    cases = [{n: int(v) if n == "s0" else v for n, v in case.items()} for case in cases]
    way = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), fit.network)

    def log_likelihood(step):
        moved = jax.tree.map(lambda leaf, change: leaf + step * change, fit.network, way)
        net = moved.replace({"s0": fit.network.cpds["s0"]})
        return sum(known.enumerated(net, case)[0] for case in cases)

    assert fit.log_likelihoods[-1] == pytest.approx(log_likelihood(0), rel=1e-6)
    assert abs(log_likelihood(1e-4) - log_likelihood(-1e-4)) / 2e-4 < 0.05
    assert np.diff(fit.log_likelihoods).min() > -1e-4


@pytest.mark.slow
def test_a_gaussian_mixture_and_a_hidden_factor():
    rng = np.random.default_rng(4)
    x = np.where(rng.random(2000) < 0.3, rng.normal(106, 2, 2000), rng.normal(100, 1, 2000))
    cpd = fit_network([("k", "x")], {"x": x}, states={"k": 2}).network.cpds["x"]
    np.testing.assert_allclose(np.sort([cpd.mean, cpd.std]), [[100, 106], [1, 2]], atol=0.2)
    seen = rng.normal(size=(2000, 1)) * [1, 2, -1] + rng.normal(size=(2000, 3))
    arcs, frame = [("z", name) for name in "abc"], pd.DataFrame(seen, columns=list("abc"))
    covariance = known.dense(fit_network(arcs, frame, kinds={"z": "gaussian"}).network, {})[2]
    np.testing.assert_allclose(covariance[1:, 1:], np.cov(seen.T), atol=0.02)


def test_a_row_that_no_case_tells_of_stays_under_em(r):
    data = [{"C": "no", "E": "no"}, {"C": "yes"}] * 5
    assert fit_network(r, data).network.table("E")[1].tolist() == r.table("E")[1].tolist()


def test_a_mostly_missing_node_is_fitted_to_the_little_that_is_seen():
    data = {
        "a": ["u"] * 10_000 + ["v"] * 500,
        "b": ["p", "q"] * 5000 + ["p"] * 9 + ["q"] + [None] * 490,
    }
    assert fit_network([("a", "b")], data).network.table("b")[1, 0] == pytest.approx(10 / 12)
    x = np.random.default_rng(0).normal(size=5000)
    y = np.where(np.arange(5000) < 20, 3 * x + np.cos(np.arange(5000)) / 10, np.nan)
    slope = fit_network([("x", "y")], {"x": x, "y": y}).network.cpds["y"].weights[0]
    assert slope == pytest.approx(np.polyfit(x[:20], y[:20], 1)[0], rel=1e-5)


def test_two_close_timestamps_beside_a_gap_marker_of_no_weight():
    rng = np.random.default_rng(1)
    start, took = rng.uniform(1.7e9, 1.73e9, 300), rng.normal(60, 5, 300)
    frame = pd.DataFrame(
        {"start": start, "end": start + took, "z": 2 * took + rng.normal(size=300), "n": 1}
    )
    frame.loc[300] = -1e15, 0, 1e12, 0
    cpd = fit_network({"z": ["start", "end"]}, frame, weights="n").network.cpds["z"]
    design = np.column_stack([np.ones(300), start - start.mean(), took])
    terms, squares, *_ = np.linalg.lstsq(design, frame["z"][:300])
    np.testing.assert_allclose(
        [cpd.weights[1], cpd.std], [terms[2], (squares[0] / 297) ** 0.5], 1e-5
    )


def test_columns_keep_their_kind_however_they_come():
    floats = pd.Series([0.5, 1.5, pd.NA, 2.5])
    for column in (floats, floats.astype("Float64"), [np.float32(0.5), 1.5, "", 2.5]):
        assert fit_network({"x": []}, {"x": column}).network.cpds["x"].mean == pytest.approx(1.5)
    assert fit_network({"c": []}, {"c": pd.Categorical(["a"], ["b", "a"])}).network.states("c") == (
        "b",
        "a",
    )
    with pytest.raises(JaxbnError, match="batch of rows"):
        fit_network(ARCS, customers().to_dict())


def test_an_equivalent_sample_size_is_shared_among_the_rows(r):
    fitted = fit_network(r, [{"C": "yes", "E": "no"}] * 2, equivalent_sample_size=10).network
    counts = 10 * r.table("C")[1] * r.table("E")[1] + [2, 0]
    np.testing.assert_allclose(fitted.table("E"), [r.table("E")[0], counts / counts.sum()], 1e-6)
    level = fit_network(Network({"x": Gaussian(0, 1)}), {"x": [4.0]}, equivalent_sample_size=3)
    np.testing.assert_allclose(jax.tree.leaves(level.network)[:2], [1, (19 / 4 - 1) ** 0.5], 1e-6)


class TestSeries:
    def test_an_autoregression_of_several_series_agrees_with_least_squares(self):
        walks = np.random.default_rng(5).normal(size=(40, 3)).cumsum(axis=0)
        frame = pd.DataFrame({"x": walks.ravel(), "id": np.tile(list("abc"), 40)})
        model = fit_network({"x": ["x[t-1]", "x[t-2]"]}, frame, series="id").network
        design = np.column_stack([np.ones(114), walks[1:-1].ravel(), walks[:-2].ravel()])
        for cpd in (
            m.transition.cpds["x"] for m in (model, fit_network(model, frame, series="id").network)
        ):
            np.testing.assert_allclose(
                [cpd.mean, *cpd.weights], np.linalg.lstsq(design, walks[2:].ravel())[0]
            )
        assert model.initial.cpds["x"].mean == pytest.approx(walks[0].mean())

    def test_a_step_of_em_is_baum_and_welchs(self):
        first, move, sense = (
            np.array([0.6, 0.4]),
            np.array([[0.7, 0.3], [0.2, 0.8]]),
            np.array([[0.9, 0.1], [0.3, 0.7]]),
        )
        start = Network({"X": Table(first), "Y": Table(sense, parents=["X"])})
        model = jaxbn.DynamicNetwork(start, {"X": Table(move, parents=["X[t-1]"])})
        seen, moves, senses = [1, 0, 0, 1, 1, 0], np.zeros((2, 2)), np.zeros((2, 2))
        for path in np.ndindex(*[2] * 6):
            chance = first[path[0]] * move[path[:-1], path[1:]].prod() * sense[path, seen].prod()
            np.add.at(moves, (path[:-1], path[1:]), chance)
            np.add.at(senses, (path, seen), chance)
        with pytest.warns(JaxbnWarning, match="settled"):
            fitted = fit_network(model, {"Y": seen}, prior=0, max_steps=1).network
        for name, counts in (("X", moves), ("Y", senses)):
            np.testing.assert_allclose(
                fitted.transition.table(name), counts / counts.sum(1)[:, None]
            )
        np.testing.assert_allclose(fitted.initial.table("Y"), fitted.transition.table("Y"))


class TestPredict:
    NET = Network(
        {"c": Table([0.8, 0.2], states=["no", "yes"]), "x": Gaussian([0, 3], 1, parents=["c"])}
    )

    def test_it_never_uses_the_column_that_it_predicts(self):
        frame = pd.DataFrame({"C": ["no", "junk"], "x": [2.0, None]}, index=["p", "q"])
        with pytest.warns(JaxbnWarning, match="is read as the variable"):
            found = jaxbn.predict(KEY, self.NET, frame, targets=["c"])
        assert list(found.columns) == ["c", "c=no", "c=yes", "status"]
        assert (found["c"].to_dict(), *found["status"]) == ({"p": "yes", "q": "no"}, "OK", "OK")
        np.testing.assert_allclose(found["c=yes"], [0.528396, 0.2], rtol=1e-5)

    def test_it_fills_in_cells_and_marks_a_bad_row(self):
        frame = pl.DataFrame({"c": ["yes", None, "junk"], "x": [None, 0.123456789012, None]})
        with pytest.warns(JaxbnWarning, match="INVALID_INPUT"):
            found = jaxbn.predict(KEY, self.NET, frame)
        assert found["c"].to_list() == ["yes", "no", None]
        assert found["x"].to_list()[:2] == [3, 0.123456789012]
        assert found["status"].to_list() == ["OK", "OK", "INVALID_INPUT"]

    def test_a_posterior_as_a_frame(self):
        frame = (
            jaxbn.query(KEY, self.NET, [{"c": "yes"}, {}])
            .to_frame()
            .set_index(["case", "variable", "state"])
        )
        assert frame["estimate"].tolist() == pytest.approx([0, 1, 3, 1, 0.8, 0.2, 0.6, 2.44])
        assert frame.loc[(1, "x", "variance")].tolist() == [pytest.approx(2.44), 0, "OK"]


def test_a_frame_gives_the_evidence_that_its_rows_give():
    rng = np.random.default_rng(6)
    net = models.random_network(rng, 6, least_states=2)
    frame = jaxbn.forward_sample(KEY, net, num_samples=50).to_frame()
    frame = frame.mask(rng.random(frame.shape) < 0.3)
    expected = net.evidence(frame.to_dict("records")).codes
    reordered = frame.apply(
        lambda column: column.cat.reorder_categories(column.cat.categories[::-1])
    )
    for other in (frame, reordered, frame.astype(object)):
        np.testing.assert_array_equal(net.evidence(other).codes, expected)


def test_fit_and_predict_on_the_command_line(tmp_path):
    frame = customers().assign(bill=np.linspace(1, 9, 400), id=range(400))
    frame.to_csv(data := tmp_path / "data.csv", index=False)
    arcs = [word for arc in (*ARCS, ("plan", "bill")) for word in ("--arc", *arc)]
    assert run("fit", data, *arcs, "-o", tmp_path / "net.net").exit_code == 0
    run("predict", tmp_path / "net.net", data, "-t", "left", "-o", tmp_path / "out.csv")
    expected = jaxbn.predict(KEY, fit_network(ARCS, frame).network, frame, targets="left")
    found = pd.read_csv(tmp_path / "out.csv")
    assert found["id"].tolist() == list(range(400))
    np.testing.assert_allclose(found["left=True"], expected["left=True"], rtol=1e-5)
    assert "also an input" in run("predict", tmp_path / "net.net", data, "-o", data).stderr


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        ([("plan", "cals")], {}, "no column 'cals'"),
        ([("plan", "calls"), ("calls", "plan")], {}, "cycle"),
        (networkx.Graph(ARCS), {}, "directed graph"),
        (["plan"], {}, "pair of names"),
        (ARCS, {"weights": "n"}, "no column 'n'"),
        (ARCS, {"weights": 2}, "400 finite numbers"),
        (ARCS, {"weights": pd.Series(np.ones(400))[::-1]}, "index"),
        (ARCS, {"weights": [1, 2]}, "400 finite numbers"),
        (ARCS, {"kinds": {"plan": "normal"}}, "kind"),
        (ARCS, {"kinds": {"calls": "gaussian", "left": "table"}}, "softmax"),
        (ARCS, {"states": {"plan": ["small", "large"]}, "series": "plan"}, "only to a dynamic"),
        (ARCS, {"states": {"calls": 2}}, "Row \\d+ of the data is invalid"),
    ],
)
def test_bad_input(graph, options, message):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxbnWarning)
        with pytest.raises(JaxbnError, match=message):
            fit_network(graph, customers(), **options)


@pytest.mark.parametrize(
    ("graph", "data", "options", "message"),
    [
        ({"a": []}, {"a": [0.0, 1.0, None] * 4}, {}, "few whole values"),
        ({"a": "a[t-3]"}, {"a": [0, 1, 0]}, {}, "not fitted"),
        (
            {"e": "c"},
            {"c": ["high", "low"] * 50, "e": [1, 0] * 50},
            {"kinds": {"e": "noisy_or"}},
            "less often",
        ),
        ({"a": []}, {"a": [0, 1]}, {"weights": [0.5, 0.5]}, "add up to 1"),
        ({"s": "x"}, {"x": [0.5, None, 0.7, 0.1], "s": [0, 1, 1, 0]}, {}, "family is complete"),
    ],
)
def test_what_is_likely_a_slip_warns(graph, data, options, message):
    with pytest.warns(JaxbnWarning, match=message):
        fit_network(graph, data, **options)
