"""Writes reference.md from the public docstrings. `make format` runs it, and a test checks it."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import jaxbn

PAGE = Path(__file__).with_name("reference.md")

_HEAD = """# Reference

Every public name, from its docstring. [The index](api.md) sorts them by job. To change this page,
edit a docstring and run `make format`. Each example runs as it stands, and a few write a file.
"""
# jaxbn makes these, so their constructors are not public.
_MADE_FOR_YOU = re.compile(
    r"CPD|Estimate|Evidence|Explanation|Filter\w+|Jaxbn\w+|Posterior|Proposal|Samples|Status"
)
_LISTED = re.compile(r"^ {4}(\w[\w, ]*): ", re.MULTILINE)


def reference() -> str:
    names = sorted(jaxbn.__all__, key=str.lower)
    return "\n".join([_HEAD, *(f"{part}\n" for name in names for part in _entry(name))])


def _entry(name: str) -> Iterator[str]:
    public = getattr(jaxbn, name)
    yield f"## {name}"
    if not _MADE_FOR_YOU.fullmatch(name):
        yield f"`jaxbn.{name}{_signature(public)}`"
    yield from map(_markdown, inspect.cleandoc(public.__doc__).split("\n\n"))
    if result := _unnamed_result(public):
        yield from map(_markdown, inspect.cleandoc(result.__doc__).split("\n\n"))
    described = result or public
    if inspect.isclass(described) and (members := "\n".join(_members(described))):
        yield members


def _unnamed_result(function: Any) -> Any:
    """The class that it returns, if that has no entry of its own and lists its attributes."""
    result = inspect.signature(function).return_annotation if inspect.isfunction(function) else None
    is_ours = inspect.isclass(result) and result.__module__.startswith("jaxbn")
    is_described = is_ours and result.__name__ not in jaxbn.__all__
    return result if is_described and "Attributes:" in (result.__doc__ or "") else None


def _members(public: type) -> Iterator[str]:
    ours = [base for base in reversed(public.__mro__) if base.__module__.startswith("jaxbn")]
    for name, member in {name: its for base in ours for name, its in vars(base).items()}.items():
        is_method = inspect.isfunction(member)
        if (
            (is_method or isinstance(member, property | cached_property))
            and member.__doc__
            and name[0] != "_"
        ):
            call = _signature(member) if is_method else ""
            yield f"- `.{name}{call}`: " + inspect.cleandoc(member.__doc__).replace(
                "\n", "\n  "
            ).replace("\n  \n", "\n\n")


def _signature(function: Any) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and name[0] != "_"
    ]
    return str(inspect.Signature(parameters))


def _markdown(paragraph: str) -> str:
    if paragraph.startswith(">>>"):
        return f"```pycon\n{paragraph}\n```"
    if not paragraph.startswith(("Args:", "Attributes:")):
        return paragraph
    items = _LISTED.sub(r"- `\1`: ", paragraph.partition("\n")[2])
    return re.sub(r"^ +", "  ", items, flags=re.MULTILINE)


if __name__ == "__main__":
    PAGE.write_text(reference())
