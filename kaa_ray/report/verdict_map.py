"""A sweep's verdicts and margins, laid out over the axes that vary."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from kaa_ray.report import labels
from kaa_ray.report.markup import text
from kaa_ray.runs.answer import Answer
from kaa_ray.runs.rounded import rounded

GLYPHS = {"safe": "✓", "unsafe": "✗", "unknown": "?", "failed": "!"}
_WORST_FIRST = ("unsafe", "failed", "unknown", "safe")
_MOST_MAPS, _MOST_HEADINGS = 24, 12
_LEAST_FILLED = 0.2  # Runs that fill less of a grid than this are no grid, and are listed instead.
_DEEP = 0.78  # From this share of the largest margin on, a cell is dark and its text is white.
_LEGEND = (
    '<p class="legend">'
    '<span class="safe">✓ safe: the proved margin, darker where it is larger</span>'
    '<span class="unsafe">✗ unsafe: the step by which it fails</span>'
    '<span class="unknown">? unknown</span></p>'
)


class Entry(NamedTuple):
    """A stored run: its row in the table of runs, its coordinates, and what it found."""

    row: int
    place: Mapping[str, Any]
    record: Mapping[str, Any]
    answer: Answer | None

    @property
    def verdict(self) -> str:
        """Also "failed" for a run that crashed; empty for one with no spec."""
        return (
            self.answer.verdict if self.answer else "failed" * (self.record["status"] == "failed")
        )

    @property
    def margin(self) -> float | None:
        return self.answer.margin if self.answer else None

    @property
    def urgency(self) -> tuple[int, float]:
        """Least for the runs that most need a look."""
        return (*_WORST_FIRST, "").index(self.verdict), self.margin or 0.0

    def finding(self, digits: int) -> str:
        if self.answer and (found := self.answer.counterexample):
            return f"step {found.step}"
        if self.margin is None:
            return ""
        return "vacuous" if self.margin == math.inf else rounded(self.margin, digits, up=False)


def _cell(entries: Sequence[Entry], axes: Sequence[str], largest: float, named: bool) -> str:
    """The worst of the runs at one place."""
    entry = min(entries, key=lambda entry: entry.urgency)
    where, margin = labels.describe(entry.place, axes), entry.margin
    finding = f"{'margin' if entry.verdict == 'safe' else 'fails by'} {entry.finding(4)}"
    title = ", ".join(filter(None, [where, entry.verdict, entry.finding(4) and finding]))
    depth = margin / largest if margin is not None and margin <= largest else 0.0
    return (
        f'<button class="cell {entry.verdict}{" deep" * (depth > _DEEP)}" data-run="{entry.row}" '
        f'style="--depth:{depth:.2f}" title="{text(title)}" aria-label="{text(title)}">'
        + f"<small>{text(where)}</small>" * named
        + f"<b>{GLYPHS[entry.verdict]}</b><span>{text(entry.finding(2))}</span></button>"
    )


def _values(entries: Sequence[Entry], axis: str) -> list[Any]:
    return sorted(dict.fromkeys(entry.place.get(axis) for entry in entries), key=labels.natural)


def _headings(values: Sequence[Any], kind: str) -> list[str]:
    every = -(-len(values) // _MOST_HEADINGS)
    names = [labels.shown(value) or "none" for value in values]
    return [
        f'<div class="{kind}">{text(name) * (k % every == 0)}</div>' for k, name in enumerate(names)
    ]


def _map(entries: Sequence[Entry], axes: Sequence[str]) -> str:
    """``axes`` has the rows' axis, and then the columns', or fewer."""
    margins = [e.margin for e in entries if e.margin is not None and e.margin < math.inf]
    largest, places = max(margins, default=0.0) or 1.0, defaultdict(list)
    for entry in sorted(entries, key=lambda e: [labels.natural(e.place.get(a)) for a in axes]):
        places[tuple(map(entry.place.get, axes))].append(entry)
    values = [_values(entries, axis) for axis in axes]
    if len(axes) < 2 or len(places) < _LEAST_FILLED * len(values[0]) * len(values[1]):
        cells = (_cell(found, axes, largest, named=True) for found in places.values())
        return f'<div class="strip">{"".join(cells)}</div>'
    (rows, columns), (side, below) = values, (text(a.removeprefix("set.")) for a in axes)
    parts = []
    for value, heading in reversed(list(zip(rows, _headings(rows, "y"), strict=True))):
        found = [places.get((value, column)) for column in columns]
        parts += [heading, *(_cell(f, axes, largest, False) if f else "<i></i>" for f in found)]
    dense = " dense" * (len(columns) > _MOST_HEADINGS or len(rows) > 2 * _MOST_HEADINGS)
    return (
        f'<div class="map{dense}" style="--columns:{len(columns)}"><div class="side">↑ {side}</div>'
        f"{''.join(parts)}<i></i>{''.join(_headings(columns, 'x'))}"
        f'<div class="below">{below} →</div></div>'
    )


def verdict_maps(entries: Sequence[Entry]) -> str:
    """A map over the two axes with the most values, for each combination of the others."""
    axes = labels.varying([entry.place for entry in entries])
    values = {axis: _values(entries, axis) for axis in axes}

    def rank(axis: str) -> tuple[bool, int]:
        return axis in ("model", "spec"), -len(values[axis])

    drawn = sorted(axes, key=rank)[:2]
    if len(drawn) == 2 and rank(drawn[1])[0] and not rank(drawn[0])[0]:
        drawn.pop()  # Margins of different models or specs have no common scale.
    others, groups = [axis for axis in axes if axis not in drawn], defaultdict(list)
    for k in labels.in_order([entry.place for entry in entries], others):
        groups[labels.describe(entries[k].place, others)].append(entries[k])
    if len(groups) > _MOST_MAPS:
        names = ", ".join(axis.removeprefix("set.") for axis in others)
        groups = defaultdict(list, {f"At each place, the worst over {names}": list(entries)})
    maps = (
        f"<figure>{f'<figcaption>{text(title)}</figcaption>' * bool(title)}{_map(group, drawn)}"
        "</figure>"
        for title, group in groups.items()
    )
    return f'<h2>Verdicts</h2>{_LEGEND}<div class="maps">{"".join(maps)}</div>'
