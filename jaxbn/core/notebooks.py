"""HTML for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape


def html_table(caption: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A float in the last column is drawn as a bar. Everything else is escaped text."""

    def cell(value: object, is_last: bool) -> str:
        if is_last and isinstance(value, float):
            return (
                "<td><div "
                f'style="width:{120 * value:.0f}px;height:1em;background:#3274a1"></div></td>'
            )
        return f'<td style="text-align:left">{escape(str(value))}</td>'

    head = "".join(f'<th style="text-align:left">{escape(name)}</th>' for name in header)
    body = (
        "".join(cell(value, at == len(row) - 1) for at, value in enumerate(row)) for row in rows
    )
    # The classes stop notebooks from typesetting dollar signs as mathematics.
    start = f'<table class="tex2jax_ignore mathjax_ignore"><caption>{escape(caption)}</caption>'
    return start + "".join(f"<tr>{line}</tr>" for line in (head, *body)) + "</table>"
