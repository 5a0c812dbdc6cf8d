"""Textbook networks, from their published numbers."""

from collections.abc import Callable

import numpy as np

from jaxbn.core.arrays import AnyArray
from jaxbn.core.errors import check_choice
from jaxbn.model.network import Network
from jaxbn.model.table import Table


def example(name: str) -> Network:
    """A bundled network: "fire_alarm", "burglary", "asia" or "student".

    In the first three, every variable has the states ("no", "yes").

    >>> import jaxbn
    >>> jaxbn.example("fire_alarm").parents("smoke")
    ('fire',)
    """
    check_choice("example", name, list(EXAMPLES))
    return EXAMPLES[name]()


def _yes_with(chance: AnyArray, *parents: str) -> Table:
    yes = np.asarray(chance)
    return Table(np.stack([1 - yes, yes], axis=-1), parents=parents, states=("no", "yes"))


def _fire_alarm() -> Network:
    """Poole and Mackworth, Artificial Intelligence: Foundations of Computational Agents."""
    return Network(
        {
            "tampering": _yes_with(0.02),
            "fire": _yes_with(0.01),
            "alarm": _yes_with([[0.0001, 0.99], [0.85, 0.5]], "tampering", "fire"),
            "smoke": _yes_with([0.01, 0.9], "fire"),
            "leaving": _yes_with([0.001, 0.88], "alarm"),
            "report": _yes_with([0.01, 0.75], "leaving"),
        }
    )


def _burglary() -> Network:
    """Pearl's example, with the numbers of Russell and Norvig, Artificial Intelligence."""
    return Network(
        {
            "burglary": _yes_with(0.001),
            "earthquake": _yes_with(0.002),
            "alarm": _yes_with([[0.001, 0.29], [0.94, 0.95]], "burglary", "earthquake"),
            "john_calls": _yes_with([0.05, 0.9], "alarm"),
            "mary_calls": _yes_with([0.01, 0.7], "alarm"),
        }
    )


def _asia() -> Network:
    """The chest clinic of Lauritzen and Spiegelhalter (1988)."""
    return Network(
        {
            "asia": _yes_with(0.01),
            "tub": _yes_with([0.01, 0.05], "asia"),
            "smoke": _yes_with(0.5),
            "lung": _yes_with([0.01, 0.1], "smoke"),
            "bronc": _yes_with([0.3, 0.6], "smoke"),
            "either": _yes_with([[0, 1], [1, 1]], "lung", "tub"),
            "xray": _yes_with([0.05, 0.98], "either"),
            "dysp": _yes_with([[0.1, 0.7], [0.8, 0.9]], "bronc", "either"),
        }
    )


def _student() -> Network:
    """Koller and Friedman, Probabilistic Graphical Models."""
    grade = [[[0.3, 0.4, 0.3], [0.05, 0.25, 0.7]], [[0.9, 0.08, 0.02], [0.5, 0.3, 0.2]]]
    letter = [[0.1, 0.9], [0.4, 0.6], [0.99, 0.01]]
    return Network(
        {
            "difficulty": Table([0.6, 0.4], states=("easy", "hard")),
            "intelligence": Table([0.7, 0.3], states=("low", "high")),
            "grade": Table(grade, parents=("intelligence", "difficulty"), states=("A", "B", "C")),
            "sat": Table(
                [[0.95, 0.05], [0.2, 0.8]], parents=("intelligence",), states=("low", "high")
            ),
            "letter": Table(letter, parents=("grade",), states=("weak", "strong")),
        }
    )


EXAMPLES: dict[str, Callable[[], Network]] = {
    "fire_alarm": _fire_alarm,
    "burglary": _burglary,
    "asia": _asia,
    "student": _student,
}
