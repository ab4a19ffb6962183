"""One self-contained page for a folder of results."""

import base64
import io
import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from kaa_ray.errors import printable
from kaa_ray.report import labels, style
from kaa_ray.report.pages import make_figure
from kaa_ray.report.trends import trend_figure
from kaa_ray.runs.rounded import percent_up, rounded
from kaa_ray.store.catalog import Catalog
from kaa_ray.store.tables import answer_of

_MOST_ROWS, _MOST_PICTURED = 20_000, 6


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _text(text: str) -> str:
    return escape(printable(text))


def _image(figure: Any, caption: str, kind: str = "svg") -> str:
    data = io.BytesIO()
    figure.savefig(data, format=kind, dpi=96)
    media = "svg+xml" if kind == "svg" else kind
    source = f"data:image/{media};base64,{base64.b64encode(data.getvalue()).decode()}"
    return (
        f'<figure><figcaption>{_text(caption)}</figcaption><img alt="{_text(caption)}" '
        f'src="{source}"></figure>'
    )


def _cell(value: object, text: str | None = None) -> str:
    if isinstance(value, int | float):
        return f'<td class="number" data-value="{value}">{_text(text or labels.shown(value))}</td>'
    return f"<td>{_text(labels.shown(value))}</td>"


def _remark(record: Mapping[str, Any]) -> str:
    remarks = [f"Flagged: {fault}" for fault in record["faults"]]
    answer = answer_of(record)
    remarks += [f"Warning: {warning}" for warning in answer.warnings] if answer else []
    remarks += [record["error"], record["message"], record["reason"]]
    if answer and answer.margin is not None and answer.margin < math.inf:
        remarks.append(f"Margin at least {rounded(answer.margin, 4, up=False)}.")
    if answer and (found := answer.counterexample):
        start = ", ".join(f"{name} = {value!r}" for name, value in found.initial.items())
        remarks.append(f"Fails by step {found.step} from {start}.")
    if answer and (paving := answer.paving):
        shares = f"{paving.safe:.1%} safe, {paving.unsafe:.1%} unsafe, {paving.undecided:.1%}"
        remarks += [f"{shares} undecided.", paving.caveat or ""]
    return " ".join(filter(None, remarks))


def _table(
    records: Sequence[Mapping[str, Any]], places: Sequence[Mapping[str, Any]], axes: list[str]
) -> str:
    outcome = ["status", "steps", "pieces", "total_volume", "cumulative_volume"]
    verified = any(record["verdict"] for record in records)
    axes = list(dict.fromkeys(["model", *axes, *["spec"] * verified]))
    outcome = ["verdict"] * verified + outcome
    names = [
        "run",
        *axes,
        *(name.replace("_", " ") for name in outcome),
        "gap",
        "seconds",
        "remarks",
    ]
    lines = []
    for k in labels.in_order(places, axes)[:_MOST_ROWS]:
        record, place = records[k], places[k]
        gap, seconds = record["gap"], record["seconds"]
        cells = [
            _cell(record["run"][:8] + " (flagged)" * bool(record["faults"])),
            *(_cell(place.get(axis)) for axis in axes),
        ]
        cells += [_cell(record[name]) for name in outcome]
        cells += [
            _cell(gap, None if gap is None else percent_up(gap)),
            _cell(seconds, f"{seconds or 0:.3g}"),
            _cell(_remark(record)),
        ]
        kind = "flagged" if record["faults"] else "" if record["complete"] else "incomplete"
        lines.append((f'<tr class="{kind}">' if kind else "<tr>") + "".join(cells) + "</tr>")
    heads = "".join(f"<th><button>{_text(name)}</button></th>" for name in names)
    more = f"<p>The first {_MOST_ROWS:,} of {len(records):,} runs.</p>" * (
        len(records) > _MOST_ROWS
    )
    return (
        f'{more}<input type="search" placeholder="Filter the runs" aria-label="Filter the runs">'
        f'<div class="runs"><table><thead><tr>{heads}</tr></thead><tbody>\n'
        + "\n".join(lines)
        + "</tbody></table></div>"
    )


def render_report(results: Catalog) -> str:
    records = results.runs.to_pylist()
    places, axes = labels.places_of(records)
    counts = Counter(record["status"] for record in records) + Counter(
        r["verdict"] for r in records if r["verdict"]
    )
    constant = labels.describe(
        places[0], [key for key in ("model", "templates", "method", "optimizer") if key not in axes]
    )
    body = [
        f"<h1>Kaa-Ray results</h1><p>{len(records):,} runs: "
        f"{', '.join(f'{n:,} {_text(k)}' for k, n in counts.items())}.</p>"
    ]
    body += [f"<p>In all of them: {_text(constant)}.</p>"] * bool(constant)
    body += [f"<p><b>Left out:</b> {_text(problem)}.</p>" for problem in results.damaged]
    if flagged := sum(bool(record["faults"]) for record in records):
        body.append(
            f'<p class="flagged"><b>Flagged:</b> {flagged:,} of these runs, because a fault that '
            "has since been corrected could have touched them. Their remarks say how, and the "
            "figures include them. Repeat the command that wrote them to compute them again.</p>"
        )
    if any("\n[ode]\n" in record["model_toml"] for record in records):
        body.append(
            '<p class="note">For an ODE, the guarantee covers the discretised map, '
            "not the differential equation.</p>"
        )
    runs = [
        (place | {k: record[k] for k in ("pca", "linear")}, record)
        for place, record in zip(places, records, strict=True)
    ]
    # Numeric axes say most, so they come first.
    worded = {axis for axis in axes if any(isinstance(place.get(axis), str) for place in places)}
    ordered = sorted([*axes, "pca", "linear"], key=lambda axis: (axis == "model", axis in worded))
    trends = {axis: trend_figure(runs, axis) for axis in ordered}
    if any(trends.values()):
        body.append(
            '<h2>Volume</h2><p class="note">Summed over the steps. '
            "Runs that differ only in their seed are averaged.</p>"
        )
        body += [
            _image(figure, f"Total volume against {axis}")
            for axis, figure in trends.items()
            if figure
        ]
    body += ["<h2>Runs</h2>", _table(records, places, axes)]
    if len(records) <= _MOST_PICTURED and counts["failed"] < len(records):
        body.append("<h2>Flowpipes</h2>")
        for row, (record, place) in enumerate(zip(records, places, strict=True)):
            if record["status"] != "failed":
                caption = f"Run {record['run'][:8]} {labels.describe(place, axes)}"
                body.append(_image(make_figure([results.outcome(row)]), caption, "png"))
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, '
        f'initial-scale=1"><title>Kaa-Ray results</title><style>{_asset("page.css")}</style>'
    )
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n'
        + "\n".join(body)
        + f"\n<script>{_asset('page.js')}</script></body></html>\n"
    )


def write_report(results: Catalog, path: str | os.PathLike[str]) -> None:
    with style.replacing(style.check_target(path, (".html", ".htm"))) as draft:
        draft.write_text(render_report(results), encoding="utf-8")
