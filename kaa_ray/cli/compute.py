"""What ``run`` and ``verify`` share: from options to a printed result and an exit status."""

from typing import TYPE_CHECKING, Any

import typer

from kaa_ray.cli.console import print_json, print_table, progress_display, say
from kaa_ray.errors import InputError, shorten

if TYPE_CHECKING:
    from kaa_ray.results.flowpipe import Flowpipe
    from kaa_ray.results.verdict import Paving

UNSAFE, INCOMPLETE = 1, 3
_LISTED_PARTS = 12


def _changes(assignments: list[str] | None) -> dict[str, Any]:
    from kaa_ray.readers.files import read_assignment

    changes: dict[str, Any] = {}
    for name, value in map(read_assignment, assignments or ()):
        if changes.setdefault(name, value) != value:
            raise InputError(f"set: '{shorten(name)}' is given two values. Keep one.")
    return changes


def compute(
    verifying: bool, model: str, out: str | None, plot: str | None, json: bool, **options: Any
) -> None:
    from kaa_ray.readers.load import read_model

    base = read_model(model)

    from kaa_ray.api import execute
    from kaa_ray.distributed.placement import choose_placement
    from kaa_ray.report.style import FIGURE_TYPES, check_target
    from kaa_ray.runs.request import make_request

    placement = choose_placement(
        options.pop("ray"), options.pop("grain"), options.pop("workers"), "off"
    )
    problem = (
        "reachability" if options.get("spec") or options.get("tolerance") else base.origin.problem
    )
    options["pave"] = options.get("pave") or problem == "synthesis"
    options["set"] = _changes(options["set"])
    request = make_request(base, options, verifying or problem != "reachability")
    if options["seed"] is not None and request.settings["seed"] is None:
        say("note: --seed has no effect without --random or --random-diagonal.")
    if (
        request.task == "reach"
        and request.split == 1
        and not request.tolerance
        and request.time_limit
    ):
        say(
            "note: --time-limit stops refining, so it has no effect without --split or --tolerance."
        )
    if plot is not None:
        check_target(plot, FIGURE_TYPES)
    with progress_display(shorten(base.name, 30)) as progress:
        flowpipe = execute(request, placement, out, progress, keep_rows=plot is not None)
    print_result(flowpipe, json)
    if problem == "invariant":
        say(
            f"note: The invariant was checked for steps 0 to {request.steps} only. "
            "This is not an unbounded proof."
        )
    if plot is not None:
        from kaa_ray.report.pages import write_figure

        write_figure([flowpipe], plot)
    unsafe = flowpipe.to_json().get("verdict") == "unsafe"
    raise typer.Exit(UNSAFE if unsafe else 0 if flowpipe.complete else INCOMPLETE)


def print_result(flowpipe: "Flowpipe", as_json: bool) -> None:
    from kaa_ray.results.verdict import Verdict

    verdict = Verdict(flowpipe) if flowpipe._summary.answer else None
    flag = [("flagged", "a corrected fault could have touched this run")] * bool(flowpipe.faults)
    if as_json:
        print_json(flowpipe.to_json())
    elif verdict is None:
        print_table([*flowpipe._summary.facts(), *flag])
    else:
        facts = flowpipe._summary.facts()
        print_table([facts[0], *verdict.facts(), ("flowpipe", facts[1][1]), facts[-1], *flag])
        if verdict.paving is not None and verdict.paving.coordinates:
            _print_parts(verdict.paving)
    for note in (flowpipe.message, flowpipe.model.discretisation):
        if note:
            say(f"note: {note}")
    for warning in flowpipe._summary.answer.get("warnings", ()):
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
