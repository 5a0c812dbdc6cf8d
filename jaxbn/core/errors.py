"""The library's error and warning, and the wording that its messages share."""

import difflib
import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_MOST_NAMES_LISTED = 12
_LONGEST_QUOTE = 80


class JaxbnError(ValueError):
    """Bad input, or a question with no answer. The message names the cause.

    >>> import jaxbn
    >>> try:
    ...     jaxbn.example("fire_alarm").evidence({"smoke": "maybe"})
    ... except jaxbn.JaxbnError as error:
    ...     print("maybe" in str(error))
    True
    """


class NoWeightError(JaxbnError):
    """The evidence is impossible, or no draw agreed with it."""


class ImpossibleEvidenceError(NoWeightError):
    """The evidence is proved to have probability zero."""

    def __str__(self) -> str:
        return (
            "The evidence is impossible: the network gives it probability zero. Look for "
            "observations that contradict each other, or for a zero that should be a small number."
        )


class LostProcessError(JaxbnError):
    """Another process of a run on several hosts has stopped, or cannot be reached."""

    def __str__(self) -> str:
        cause = str(self.args[0]).partition("\n")[0][:300]
        return (
            "Another process of this run has stopped, or cannot be reached. Finished results are "
            f"kept: start all the processes again to resume. JAX said: {cause}"
        )


class JaxbnWarning(UserWarning):
    """An answer was given, but there is something to know about it.

    >>> import warnings, jaxbn
    >>> with warnings.catch_warnings(record=True) as seen:
    ...     warnings.simplefilter("always", jaxbn.JaxbnWarning)
    ...     net = jaxbn.Network({"die": jaxbn.Table([0.33, 0.33, 0.33])})
    >>> len(seen)
    1
    """


def warn(message: str) -> None:
    """Warn at the caller's own line, so that Python's once-per-line filter hides nothing."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxbnWarning, stacklevel=level)


def quoted(value: object) -> str:
    """A value as a message shows it: escaped, and cut short if it is long."""
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."


def listed(values: Iterable[object]) -> str:
    """Values with commas between them, and a count in place of a long tail."""
    items = list(values)
    shown = ", ".join(quoted(item) for item in items[:_MOST_NAMES_LISTED])
    hidden = len(items) - _MOST_NAMES_LISTED
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def suggest(wrong: object, valid: Sequence[object], plural: str) -> str:
    """A sentence that gives the valid choices, or the nearest ones when there are many."""
    if len(valid) > _MOST_NAMES_LISTED:
        by_folded_text = {str(choice).casefold(): choice for choice in valid}
        nearest = difflib.get_close_matches(str(wrong).casefold()[:200], by_folded_text, n=3)
        if nearest:
            return f"The nearest {plural} are {listed(by_folded_text[text] for text in nearest)}."
    return f"The {plural} are {listed(valid)}."


def check_choice(what: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise JaxbnError(
            f"There is no {what} {quoted(value)}. {suggest(value, choices, 'choices')}"
        )


def whole_number(name: str, value: object, *, least: int = 1, most: int | None = None) -> int:
    """Check a count that must be known before tracing. `1e6` is accepted, `2.5` is not."""
    if getattr(value, "shape", None) == ():
        try:
            value = value.item()  # type: ignore[attr-defined]
        except TypeError:
            raise JaxbnError(
                f"{name} cannot be traced. Close over it, or list it in jit's static_argnames."
            ) from None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise JaxbnError(f"{name} must be a whole number of at least {least}, not {quoted(value)}.")
    if most is not None and int(value) > most:
        raise JaxbnError(f"{name} is {int(value):,}, which is over the limit of {most:,}.")
    return int(value)


def positive_number(name: str, value: object, *, below: float = float("inf")) -> float:
    """Check an option that must lie strictly between zero and `below`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < below
    ):
        bounds = "above 0" if below == float("inf") else f"between 0 and {below:g}"
        raise JaxbnError(f"{name} must be a number {bounds}, not {quoted(value)}.")
    return float(value)


def optional_module(name: str, purpose: str, requirement: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise JaxbnError(
            f"{purpose} needs {name.partition('.')[0]}: install {requirement!r}."
        ) from None
