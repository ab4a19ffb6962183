"""Print a hash of all that is stored for each bundled model under several settings.

It uses public names only, so that it runs on any revision. scripts/compare-with calls it.
"""

import hashlib
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

import kaa_ray as kr

REACH = {
    "default": {},
    "static": {"templates": kr.Static(), "method": "paper", "optimizer": "bernstein"},
    "dynamic": {"templates": kr.Dynamic(2, 1), "transform": "ofo", "steps": 20},
    "branching": {"optimizer": "branch-and-bound", "max_boxes": 6, "steps": 3},
    "split": {"split": 3, "scale": 2},
    "tolerance": {"tolerance": 1e-4, "max_pieces": 5, "steps": 40},
}


def runs_of(name: str, folder: str) -> Iterator[tuple[str, str]]:
    """Stores runs, and yields a label and the id of each."""
    for label, options in REACH.items():
        yield label, kr.reach(name, out=folder, **options).run
    short = kr.reach(name, steps=30)
    variable, (low, high) = short.variables[0], short.bounds[30, 0].tolist()
    for label, share in (("proof", 1.001), ("counterexample", 0.7), ("paving", 0.7)):
        spec = f"always[30,30] {variable} <= {low + share * (high - low)!r}"
        options = {"pave": label == "paving", "steps": 30, "max_pieces": 8}
        yield label, kr.verify(name, spec, out=folder, **options).flowpipe.run


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for path in sorted(Path(kr.__file__).parents[1].glob("models/*.toml")):
        with tempfile.TemporaryDirectory() as folder:
            runs = list(runs_of(path.stem, folder))
            results = kr.open_results(folder)
            records = results.runs.drop_columns(["seconds", "version"]).to_pylist()
            for label, run in runs:
                (record,) = (record for record in records if record["run"] == run)
                bundles = results[run].to_arrow().to_pydict()
                digest = hashlib.sha256(repr([sorted(record.items()), bundles]).encode())
                print(path.stem, label, run, record["verdict"], digest.hexdigest()[:20])
