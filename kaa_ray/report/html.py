"""One self-contained page for a folder of results."""

import os
import tomllib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from kaa_ray.report import MOST_FIGURES, labels, style
from kaa_ray.report.markup import captioned, image, text
from kaa_ray.report.pages import make_figure, small_figure
from kaa_ray.report.trends import trend_figure
from kaa_ray.report.verdict_map import GLYPHS, Entry, verdict_maps
from kaa_ray.runs.rounded import percent_up
from kaa_ray.store.catalog import Catalog
from kaa_ray.store.tables import answer_of, summary_of

_MOST_ROWS, _MOST_PICTURED, _MOST_INPUTS = 20_000, 6, 200
_OVERVIEW_DPI, _SMALL_DPI = 96, 120


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _cell(name: str, value: object, shown: str | None = None) -> str:
    """``name`` labels it where the table is too wide for the window."""
    number = f' class="number" data-value="{value}"' * isinstance(value, int | float)
    return f'<td data-name="{text(name)}"{number}>{text(shown or labels.shown(value))}</td>'


def _notes(entry: Entry) -> list[str]:
    record, answer = entry.record, entry.answer
    notes = [f"Flagged: {fault}" for fault in record["faults"]]
    notes += [f"Warning: {warning}" for warning in answer.warnings] if answer else []
    return list(filter(None, [*notes, record["error"], record["message"]]))


def _remark(entry: Entry) -> str:
    remarks = [*_notes(entry), entry.record["reason"]]
    if entry.answer and (paving := entry.answer.paving):
        shares = f"{paving.safe:.1%} safe, {paving.unsafe:.1%} unsafe, {paving.undecided:.1%}"
        remarks += [f"{shares} undecided.", paving.caveat]
    return " ".join(filter(None, remarks))


def _columns(entry: Entry, axes: Sequence[str]) -> dict[str, tuple[object, str | None]]:
    """Each column's value, and its text if that is not the usual one. A verdict's flowpipe is
    only as tight as the verdict needed, so its volume and gap would mislead."""
    record, found = entry.record, entry.answer and entry.answer.counterexample
    gap, seconds, is_plain = record["gap"], record["seconds"], entry.answer is None
    sizes = {
        name: record[name] if is_plain else None for name in ("total_volume", "cumulative_volume")
    }
    return {
        **{axis.removeprefix("set.") + " ": (entry.place.get(axis), None) for axis in axes},
        "verdict": (entry.answer and f"{GLYPHS[entry.verdict]} {entry.verdict}", None),
        "margin": (entry.margin, None if entry.margin is None else entry.finding(4)),
        "fails by step": (found.step if found else None, None),
        **{name: (record[name], None) for name in ("status", "steps", "pieces")},
        **{name.replace("_", " "): (size, None) for name, size in sizes.items()},
        "gap": (gap, percent_up(gap)) if is_plain and gap is not None else (None, None),
        "seconds": (seconds, f"{seconds or 0:.3g}"),
        "remarks": (_remark(entry) or None, None),
    }


def _table(entries: Sequence[Entry], axes: Sequence[str]) -> str:
    rows = [_columns(entry, axes) for entry in entries]
    names = [name for name in rows[0] if any(row[name][0] is not None for row in rows)]
    lines = []
    for entry, row in zip(entries, rows, strict=True):
        record = entry.record
        state = "flagged" if record["faults"] else "" if record["complete"] else "incomplete"
        run = f"{record['run'][:8]}{' (flagged)' * bool(record['faults'])}"
        lines.append(
            f'<tr class="{state}"><td data-name="run">'
            f'<button class="{entry.verdict}" data-run="{entry.row}">{text(run)}</button></td>'
            f"{''.join(_cell(name.strip(), *row[name]) for name in names)}</tr>"
        )
    heads = "".join(f"<th><button>{text(name.strip())}</button></th>" for name in ("run", *names))
    return (
        '<input type="search" placeholder="Filter the runs" aria-label="Filter the runs">'
        f'<div class="runs"><table><thead><tr>{heads}</tr></thead><tbody>\n'
        + "\n".join(lines)
        + "</tbody></table></div>"
    )


def _inputs(entry: Entry) -> str:
    found = entry.answer.counterexample if entry.answer else None
    if found is None or not any(found.inputs):
        return ""
    lines = [
        f"step {step}: {', '.join(f'{name} = {value!r}' for name, value in values.items())}"
        for step, values in enumerate(found.inputs)
        if not step or values != found.inputs[step - 1]
    ]
    more = ["… 'kaa-ray show --json' has the rest"] * (len(lines) > _MOST_INPUTS)
    listed = "\n".join(map(text, lines[:_MOST_INPUTS] + more))
    return f"<details><summary>Its inputs, where they change</summary><pre>{listed}</pre></details>"


def _details(results: Catalog, entry: Entry, axes: Sequence[str], is_drawn: bool) -> str:
    """What a row or a cell of a map opens."""
    run = entry.record["run"][:8]
    title = f"Run {run} {labels.describe(entry.place, axes)}"
    parts = [f"<h3>{text(title)}</h3>"]
    if entry.record["status"] != "failed":
        facts = entry.answer.facts() if entry.answer else summary_of(entry.record).facts()
        listed = (
            f"<dt>{text(name)}</dt><dd>{text(fact.replace(' (--json lists its inputs)', ''))}</dd>"
            for name, fact in facts
            if name != "reason"  # The page adds the row's remarks.
        )
        parts += [
            image(small_figure(results.outcome(entry.row)), title, _SMALL_DPI)
            if is_drawn
            else f'<p class="note">For its figure: kaa-ray plot DIR --run {text(run)}</p>',
            f"<dl>{''.join(listed)}</dl>{_inputs(entry)}",
        ]
    return f'<template id="run-{entry.row}">{"".join(parts)}</template>'


def _heading(results: Catalog, entries: Sequence[Entry], axes: Sequence[str]) -> list[str]:
    records = [entry.record for entry in entries]
    counts = Counter(record["verdict"] or record["status"] for record in records)
    shared = ["model", "templates", "method", "optimizer"]
    shared += ["spec"] * (len({entry.place["spec"] for entry in entries}) == 1)
    constant = labels.describe(entries[0].place, [key for key in shared if key not in axes])
    body = [
        f"<h1>Kaa-Ray results</h1><p>{len(records):,} run{'s' * (len(records) > 1)}: "
        f"{', '.join(f'{n:,} {text(k)}' for k, n in sorted(counts.items()))}.</p>"
    ]
    body += [f"<p>In all of them: {text(constant)}.</p>"] * bool(constant)
    body += [f"<p><b>Left out:</b> {text(problem)}.</p>" for problem in results.damaged]
    if flagged := sum(bool(record["faults"]) for record in records):
        body.append(
            f'<p class="flagged"><b>Flagged:</b> {flagged:,} of these runs, because a fault that '
            "has since been corrected could have touched them. Their remarks say how, and the "
            "figures include them. Repeat the command that wrote them to compute them again.</p>"
        )
    if any(map(_is_discretised, {record["model_toml"] for record in records})):
        body.append(
            '<p class="note">For an ODE that is not validated, the guarantee covers the '
            "discretised map, not the differential equation. For that, use "
            "<code>--integrator validated</code>.</p>"
        )
    return body


def _is_discretised(model_toml: str) -> bool:
    if "\n[ode]\n" not in model_toml:
        return False
    settings = tomllib.loads(model_toml.partition("\n[ode]\n")[0])
    default = "validated" if "duration" in settings else "euler"
    return bool(settings.get("integrator", default) != "validated")


def _volumes(entries: Sequence[Entry], axes: Sequence[str]) -> list[str]:
    runs = [({**e.place, **{k: e.record[k] for k in ("pca", "linear")}}, e.record) for e in entries]
    # Numeric axes say most, so they come first.
    worded = {axis for axis in axes if any(isinstance(e.place.get(axis), str) for e in entries)}
    ordered = sorted([*axes, "pca", "linear"], key=lambda axis: (axis == "model", axis in worded))
    figures = [
        captioned(figure, f"Total volume against {axis}")
        for axis in ordered
        if (figure := trend_figure(runs, axis))
    ]
    note = "Summed over the steps. Runs that differ only in their seed are averaged."
    return [f'<h2>Volume</h2><p class="note">{note}</p>', *figures] if figures else []


def _drawn_first(entries: Sequence[Entry]) -> list[Entry]:
    """Each kind of outcome takes its turn, from the least margin up."""
    turns: Counter[str] = Counter()
    ranked: list[tuple[int, int, Entry]] = []
    for entry in sorted(entries, key=lambda entry: entry.urgency):
        turns[kind := entry.verdict or entry.record["status"]] += 1
        ranked.append((turns[kind], len(ranked), entry))
    return [entry for *_, entry in sorted(ranked)]


def render_report(results: Catalog, figures: int = MOST_FIGURES) -> str:
    """At most ``figures`` runs have a figure of their own."""
    records = results.runs.to_pylist()
    places, axes = labels.places_of(records)
    entries = [
        Entry(k, places[k], records[k], answer_of(records[k]))
        for k in labels.in_order(places, axes)
    ]
    body, listed = _heading(results, entries, axes), entries[:_MOST_ROWS]
    if any(entry.answer for entry in listed):
        body.append(verdict_maps([entry for entry in listed if entry.place["task"] != "reach"]))
    body += _volumes([entry for entry in entries if entry.place["task"] == "reach"], axes)
    body.append('<h2>Runs</h2><p class="note">A row opens its run.</p>')
    body += [f"<p>The first {_MOST_ROWS:,} of {len(entries):,} runs.</p>"] * (listed != entries)
    has_specs = len({place["spec"] for place in places}) > 1
    body.append(_table(listed, list(dict.fromkeys([*axes, *["spec"] * has_specs]))))
    usable = [entry for entry in listed if entry.record["status"] != "failed"]
    if usable and len(entries) <= min(figures, _MOST_PICTURED):
        body.append("<h2>Flowpipes</h2>")
        for entry in usable:
            caption = f"Run {entry.record['run'][:8]} {labels.describe(entry.place, axes)}"
            body.append(
                captioned(make_figure([results.outcome(entry.row)]), caption, _OVERVIEW_DPI)
            )
    drawn = {entry.row for entry in _drawn_first(usable)[:figures]}
    body += [_details(results, entry, axes, entry.row in drawn) for entry in listed]
    body.append('<dialog><form method="dialog"><button>Close</button></form><div></div></dialog>')
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, '
        f'initial-scale=1"><title>Kaa-Ray results</title><style>{_asset("page.css")}</style>'
    )
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n'
        + "\n".join(body)
        + f"\n<script>{_asset('page.js')}</script></body></html>\n"
    )


def write_report(
    results: Catalog, path: str | os.PathLike[str], figures: int = MOST_FIGURES
) -> None:
    with style.replacing(style.check_target(path, (".html", ".htm"))) as draft:
        draft.write_text(render_report(results, figures), encoding="utf-8")
