"""How results show themselves in Jupyter."""

import html
from collections.abc import Iterable


def facts_as_html(facts: Iterable[tuple[str, str]], *notes: str | None) -> str:
    cells = (
        f'<tr><th>{html.escape(k)}</th><td style="text-align:left">{html.escape(v)}</td></tr>'
        for k, v in facts
    )
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes if note)
    return (
        '<div class="tex2jax_ignore '
        f'mathjax_ignore"><table>{"".join(cells)}</table>{paragraphs}</div>'
    )
