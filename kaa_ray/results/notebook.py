"""How results show themselves in Jupyter."""

import html
from collections.abc import Iterable

from kaa_ray.results.keywords import with_keywords


def facts_as_html(facts: Iterable[tuple[str, str]], *notes: str | None) -> str:
    cells = (
        f"<tr><th>{html.escape(k)}</th>"
        f'<td style="text-align:left">{html.escape(with_keywords(v))}</td></tr>'
        for k, v in facts
    )
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes if note)
    return (
        '<div class="tex2jax_ignore '
        f'mathjax_ignore"><table>{"".join(cells)}</table>{paragraphs}</div>'
    )
