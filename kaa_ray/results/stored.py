"""Stored runs, and what a sweep says of them."""

from collections.abc import Iterator
from dataclasses import dataclass

from kaa_ray.errors import InputError
from kaa_ray.results.flowpipe import Flowpipe
from kaa_ray.results.notebook import facts_as_html
from kaa_ray.results.verdict import Verdict
from kaa_ray.store.catalog import Catalog
from kaa_ray.sweeps.ledger import Counts


class Results(Catalog):
    """The runs at a ``location``, a folder or a URI. ``runs`` is their ``pyarrow.Table`` and
    ``bundles`` their dataset.

    Indexing by position, by the start of a run's id or by a model's name gives a Flowpipe, and
    iterating gives those of all the runs that did not fail. Nothing here writes to the folder;
    ``damaged`` describes the files that were left out. These are the runs as they were when the
    folder was opened, whatever others write to it later.
    """

    def __iter__(self) -> Iterator[Flowpipe]:
        statuses = self.runs["status"].to_pylist()  # This finds all the faults in one pass.
        return (self[row] for row, status in enumerate(statuses) if status != "failed")

    def __getitem__(self, key: int | str) -> Flowpipe:
        return Flowpipe(self.outcome(key))

    def verdict(self, key: int | str) -> Verdict:
        """That of the run with this ``key``: a position, the start of an id or a model's name."""
        flowpipe = self[key]
        if flowpipe.outcome.summary.answer is None:
            raise InputError(f"run {flowpipe.run} had no spec, so it has no verdict.")
        return Verdict(flowpipe)

    def __repr__(self) -> str:
        return f"<Results in {self.location!r}: {len(self):,} runs>"

    def _repr_html_(self) -> str:
        counts = [
            (item["values"], f"{item['counts']:,}")
            for item in self.runs["status"].value_counts().to_pylist()
        ]
        if flagged := sum(map(bool, self.runs["faults"].to_pylist())):
            counts.append(("flagged", f"{flagged:,}: see the column 'faults' of runs"))
        return facts_as_html([("results", self.location), *counts])


@dataclass(repr=False)
class SweepResult(Counts):
    """What ``sweep`` did in the folder ``out``, and in how many ``seconds``.

    Of its ``runs``, some were ``computed``, some ``reused`` and some ``failed``. ``resumed`` runs
    went on from a checkpoint, and ``nodes`` counts the runs that each machine did. With specs,
    ``verdicts`` counts the safe, unsafe and unknown runs, the reused ones included. Each count is
    0 or empty by default.
    """

    def open(self) -> Results:
        """Everything in the folder, which other sweeps may have added to."""
        return Results(self.out)
