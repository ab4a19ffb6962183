"""What ``run`` and ``verify`` share: from options to a printed result and an exit status."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import typer

from kaa_ray.cli.console import print_json, print_table, progress_display, say
from kaa_ray.errors import InputError, shorten

if TYPE_CHECKING:
    from kaa_ray.runs.answer import Paving
    from kaa_ray.runs.outcome import Outcome
    from kaa_ray.runs.request import Request

UNSAFE, INCOMPLETE = 1, 3
_LISTED_PARTS = 12


class Place(NamedTuple):
    ray: str | None
    grain: str | None
    workers: int | None


class Output(NamedTuple):
    folder: str | None
    plot: str | None
    as_json: bool


def _changes(assignments: object) -> dict[str, object]:
    from kaa_ray.readers.files import read_assignment

    changes: dict[str, object] = {}
    for name, value in map(read_assignment, assignments if isinstance(assignments, list) else ()):
        if changes.setdefault(name, value) != value:
            raise InputError(f"set: '{shorten(name)}' is given two values. Keep one.")
    return changes


def _note_idle_options(options: Mapping[str, object], request: "Request") -> None:
    settings = request.settings
    if options["seed"] is not None and settings.seed is None:
        say("note: --seed has no effect without --random or --random-diagonal.")
    if settings.forever and options["steps"] is not None:
        say("note: with --forever, --steps is no horizon. It only says how far a fallback looks.")


def compute(
    model: str, options: Mapping[str, object], verifying: bool, place: Place, output: Output
) -> None:
    from kaa_ray.readers.load import read_model

    base = read_model(model)

    from kaa_ray.distributed.placement import choose_placement
    from kaa_ray.execution import asks_for_invariant, execute, execute_invariant
    from kaa_ray.report.style import FIGURE_TYPES, check_target
    from kaa_ray.runs.request import make_request

    placement = choose_placement(*place, default="off")
    overridden = options.get("spec") or options.get("tolerance")
    problem = "reachability" if overridden else base.origin.problem
    implied = {
        "pave": options.get("pave") or problem == "synthesis",
        "set": _changes(options["set"]),
    }
    request = make_request(base, {**options, **implied}, verifying or problem != "reachability")
    _note_idle_options(options, request)
    if output.plot is not None:
        check_target(output.plot, FIGURE_TYPES)
    run = execute_invariant if asks_for_invariant(request, options) else execute
    with progress_display(shorten(base.name, 30)) as progress:
        outcome = run(request, placement, output.folder, progress, output.plot is not None)
    print_result(outcome, output.as_json)
    if problem == "invariant" and outcome.settings["forever"]:
        say("note: The invariant was checked for all time.")
    elif problem == "invariant":
        say(
            f"note: The invariant was checked for steps 0 to {request.settings.steps} only. "
            "This is not an unbounded proof."
        )
    if output.plot is not None:
        from kaa_ray.report.pages import write_figure

        write_figure([outcome], output.plot)
    summary = outcome.summary
    unsafe = summary.answer is not None and summary.answer.verdict == "unsafe"
    raise typer.Exit(UNSAFE if unsafe else 0 if summary.complete else INCOMPLETE)


def print_result(outcome: "Outcome", as_json: bool) -> None:
    summary, answer = outcome.summary, outcome.summary.answer
    facts = summary.facts()
    flag = [("flagged", "a corrected fault could have touched this run")] * bool(summary.faults)
    if as_json:
        print_json(summary.to_json())
    elif answer is None:
        print_table([*facts, *flag])
    else:
        print_table([facts[0], *answer.facts(), ("flowpipe", facts[1][1]), facts[-1], *flag])
        if answer.paving is not None and answer.paving.coordinates:
            _print_parts(answer.paving)
    for note in filter(None, (summary.message, outcome.model.discretisation)):
        say(f"note: {note}")
    for warning in answer.warnings if answer else ():
        say(f"warning: {warning}")


def _print_parts(paving: "Paving") -> None:
    largest = sorted(paving.parts, key=lambda part: -part.share)[:_LISTED_PARTS]
    print(
        f"\nThe largest parts ({len(largest)} of {len(paving.parts):,}), "
        "rounded (--json has all, exactly):"
    )
    rows = [
        [p.verdict, f"{p.share:.2%}", *(f"[{a:.6g}, {b:.6g}]" for a, b in p.box.values())]
        for p in largest
    ]
    heads = ["part", "share", *paving.coordinates]
    if paving.caveat:
        heads.append("holds")
        rows = [[*row, p.condition or ""] for row, p in zip(rows, largest, strict=True)]
    print_table([heads, *rows])
