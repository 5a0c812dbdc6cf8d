import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Network, Table
from tests import models, reference


def test_declared_order_is_kept_and_need_not_be_topological():
    net = Network(
        {
            "b": Table(np.full((3, 2), 0.5), parents=["a"]),
            "a": Table([0.2, 0.3, 0.5], states=["x", "y", "z"]),
        }
    )
    assert (net.variables, net.parents("b")) == (("b", "a"), ("a",))
    assert (net.states("a"), net.states("b")) == (("x", "y", "z"), (0, 1))


def test_leaves_are_the_tables_and_the_rest_is_static(fire):
    leaves, structure = jax.tree.flatten(fire)
    assert [leaf.shape for leaf in leaves] == [fire.table(name).shape for name in fire.variables]
    assert structure == jax.tree.structure(fire.replace({"fire": Table([0.5, 0.5])}))
    assert structure != jax.tree.structure(fire.do(alarm="yes"))
    for copy in (jax.jit(lambda net: net)(fire), pickle.loads(pickle.dumps(fire))):
        np.testing.assert_allclose(copy.table("alarm"), fire.table("alarm"), rtol=1e-6)


def test_jit_does_not_confuse_equal_labels_of_different_types():
    through = jax.jit(lambda net: net)
    through(Network({"a": Table([0.5, 0.5], states=[0, 1])}))
    assert through(Network({"a": Table([0.5, 0.5], states=[False, True])})).states("a")[1] is True


def test_it_is_immutable():
    source = np.array([0.4, 0.6])
    net = Network({"a": Table(source)})
    source[0] = 9
    assert net.table("a")[0] == 0.4
    with pytest.raises(ValueError, match="read-only"):
        net.table("a")[0] = 1
    with pytest.raises(AttributeError):
        net.variables = ()


def test_rounded_rows_are_rescaled_with_one_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        net = Network(
            {
                "a": Table([0.5000004, 0.5000004, 1e-9]),
                "b": Table([0.1429] * 7),
                "c": Table([0.33] * 3),
            }
        )
    assert [(warning.category, warning.filename) for warning in caught] == [
        (JaxbnWarning, __file__)
    ]
    assert net.table("a")[2] == pytest.approx(1e-9, rel=1e-5, abs=0)
    np.testing.assert_allclose(net.table("b"), 1 / 7)


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ([0.6, 0.6], "sum to 1.2"),
        ([-0.1, 1.1], "negative"),
        ([np.nan, 1], "finite"),
        ([np.inf, 0], "finite"),
        ([0, 0], "sum to 0"),
    ],
)
def test_a_bad_row_names_the_variable_and_the_parent_states(r, row, fault):
    with pytest.raises(JaxbnError, match=f"'E' given C='yes' .*{fault}"):
        r.replace({"E": Table([[0.5, 0.5], row], parents=["C"])})


def test_a_cycle_is_spelt_out():
    arcs = {"tail": "a", "a": "c", "b": "a", "c": "b"}
    with pytest.raises(JaxbnError, match="cycle: a -> b -> c -> a"):
        Network({child: Table(np.eye(2), parents=[parent]) for child, parent in arcs.items()})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network({}), "at least one"),
        (lambda: Network({1: Table([1])}), "name must be"),
        (lambda: Network({"a": [0.5, 0.5]}), "'a' needs a jaxbn.Table"),
        (lambda: Network({"a": Table(1.0)}), "one per state"),
        (lambda: Network({"a": Table([])}), "0 states"),
        (lambda: Network({"a": Table(np.eye(2), parents=["a"])}), "cycle: a -> a"),
        (lambda: Network({"a": Table(np.eye(2), parents=["z"])}), "table of 'a'.*no variable 'z'"),
        (lambda: Network({"a": Table([0.5, 0.5], states=["x", "y", "z"])}), r"needs \(3,\)"),
        (
            lambda: Network({"a": Table([1]), "b": Table([[[1]]], parents=["a", "a"])}),
            "parent twice",
        ),
        (lambda: Table([[0.5, 0.5], [1]]), "equal length"),
        (lambda: Table(["0.5", "0.5"]), "real numbers"),
        (lambda: Table([0.5, 0.5], states=[1, "1"]), "listed twice"),
        (lambda: Table([0.5, 0.5], states={"x", "y"}), "table order"),
        (lambda: jaxbn.example("asai"), "'asia'"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(JaxbnError, match=message):
        build()


def test_do_cuts_the_parents_and_leaves_the_original(r):
    cut = r.do({"E": "yes"})
    assert (cut.parents("E"), r.parents("E")) == ((), ("C",))
    np.testing.assert_allclose(reference.joint(cut), [[0, 0.8], [0, 0.2]])
    np.testing.assert_allclose(reference.marginal(r.do(C="yes"), {}, "E"), [0.3, 0.7])
    for value in (None, {"yes", "no"}, "maybe"):
        with pytest.raises(JaxbnError, match="'E'"):
            r.do(E=value)


def test_log_prob_equals_enumeration():
    net = models.random_network(np.random.default_rng(3), 5)
    table = reference.joint(net)
    every = net.evidence(codes=np.argwhere(np.ones(table.shape)))
    for log_probs in (net.log_prob(every), jax.jit(Network.log_prob)(net, every)):
        np.testing.assert_allclose(np.exp(log_probs), table.ravel(), rtol=1e-5)


def test_log_prob_by_label_and_its_refusals(r):
    assert r.log_prob({"C": "yes", "E": "no"}) == pytest.approx(np.log(0.06))
    with pytest.raises(JaxbnError, match="lacks 'E'"):
        r.log_prob({"C": "yes"})
    for code in (2, -1, -2):
        assert jnp.isnan(jax.jit(r.log_prob)(r.evidence(codes=[0, code])))


def test_a_network_can_be_built_from_traced_tables():
    def log_prob(chance):
        return Network({"a": Table([1 - chance, chance, 0.0])}).log_prob({"a": 1})

    assert jax.grad(log_prob)(0.25) == pytest.approx(4.0)


@pytest.mark.parametrize(
    ("name", "evidence", "target", "expected"),
    [
        ("fire_alarm", {}, "smoke", 0.0189),
        ("fire_alarm", {"smoke": "yes"}, "fire", 0.476190),
        ("fire_alarm", {"report": "yes"}, "tampering", 0.399169),
        ("fire_alarm", {"report": "yes"}, "fire", 0.230505),
        ("fire_alarm", {"report": "yes", "smoke": "yes"}, "fire", 0.964234),
        ("burglary", {"john_calls": "yes", "mary_calls": "yes"}, "burglary", 0.284172),
        ("asia", {}, "dysp", 0.435971),
        ("asia", {}, "xray", 0.110290),
        ("student", {}, "letter", 0.502336),
    ],
)
def test_examples_give_their_published_answers(name, evidence, target, expected):
    assert reference.marginal(jaxbn.example(name), evidence, target)[1] == pytest.approx(
        expected, abs=1e-6
    )
