"""The two Arrow schemas, and conversions to and from them. docs/results.md describes them."""

import itertools
import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from kaa_ray.invariants.certificate import Certificate
from kaa_ray.pieces.rows import Rows
from kaa_ray.runs.answer import Answer, Paving
from kaa_ray.runs.options import COLUMNS, OPTIONS
from kaa_ray.runs.outcome import Outcome
from kaa_ray.runs.request import Request
from kaa_ray.runs.summary import Summary
from kaa_ray.specs.counterexample import Counterexample
from kaa_ray.version import VERSION

Record = Mapping[str, Any]

FORMAT_VERSION = 2
# Format 1 has no column for the version, and only this one wrote it.
_VERSION_OF_FORMAT_1 = "0.1.0"
_BLOCKS_IN_BATCH = 64
VERSION_KEY, MODELS_KEY = b"kaa_ray.format_version", b"kaa_ray.models"

_TEXT, _WHOLE, _REAL = pa.string(), pa.int64(), pa.float64()
_REALS = pa.list_(_REAL)

BUNDLES = pa.schema(
    {
        "run": _TEXT,
        "piece": _WHOLE,
        "step": _WHOLE,
        "directions": pa.list_(_REALS),
        "lower": _REALS,
        "upper": _REALS,
        "templates": pa.list_(pa.list_(pa.int32())),
        "box_lower": _REALS,
        "box_upper": _REALS,
        "volume": _REAL,
        "tube_lower": _REALS,
        "tube_upper": _REALS,
    }
)
_OPTION_TYPES = {"whole": _WHOLE, "positive": _REAL, "factor": _REAL, "flag": pa.bool_()}
SETTINGS = {
    **dict.fromkeys(("task", "strategy"), _TEXT),
    **{column: _OPTION_TYPES.get(OPTIONS[name].kind, _TEXT) for column, name in COLUMNS.items()},
}
_OUTCOME = {
    "status": _TEXT,
    "complete": pa.bool_(),
    **dict.fromkeys(("steps", "pieces"), _WHOLE),
    **dict.fromkeys(("total_volume", "cumulative_volume"), _REAL),
    "volume_kind": _TEXT,
    **dict.fromkeys(("gap", "seconds"), _REAL),
    "message": _TEXT,
    "variables": pa.list_(_TEXT),
}
_ANSWER = {"verdict": _TEXT, "margin": _REAL, "reason": _TEXT}
_ANSWER_NOTES = {"understood": _TEXT, "warnings": pa.list_(_TEXT)}
_ANSWER_JSON = ("counterexample", "paving", "certificate")
RUNS = pa.schema(
    {
        "run": _TEXT,
        "model": _TEXT,
        **SETTINGS,
        **_OUTCOME,
        **dict.fromkeys(("final_lower", "final_upper"), _REALS),
        **_ANSWER,
        **dict.fromkeys((*_ANSWER_JSON, "error", "model_toml"), _TEXT),
        "version": _TEXT,
        **_ANSWER_NOTES,
        "proved_until": _WHOLE,
    }
)


def conformed(table: Any, schema: Any) -> Any:
    """The schema's columns, with nulls for those that an older file lacks, and then any that a
    later version added."""
    present = set(table.column_names)
    if "run" not in present:
        raise KeyError("run")
    columns = {
        field.name: table[field.name].cast(field.type)
        if field.name in present
        else pa.nulls(len(table), field.type)
        for field in schema
    }
    return pa.table(columns | {n: table[n] for n in table.column_names if n not in columns})


def conformed_runs(table: Any) -> Any:
    if "version" not in table.column_names:
        table = table.append_column("version", pa.repeat(_VERSION_OF_FORMAT_1, len(table)))
    return conformed(table, RUNS)


def of_runs(table: Any, runs: Collection[str]) -> Any:
    wanted = set(runs)
    return table.filter(pa.array([run in wanted for run in table["run"].to_pylist()], pa.bool_()))


def as_stored(record: Record) -> Record:
    """The record as it reads back."""
    return dict(pa.Table.from_pylist([record], schema=RUNS).to_pylist()[0])


def same_result(first: Record, second: Record) -> bool:
    """Whether two copies of a run differ in nothing but the time that they took."""
    return all(repr(first[key]) == repr(second[key]) for key in RUNS.names if key != "seconds")


def metadata(models: Iterable[str]) -> dict[bytes, bytes]:
    return {
        VERSION_KEY: b"%d" % FORMAT_VERSION,
        MODELS_KEY: json.dumps(list(dict.fromkeys(models))).encode(),
    }


def run_record(request: Request, summary: Summary) -> Record:
    lower, upper = zip(*summary.final_box.values(), strict=True)
    answer = summary.answer.to_json() if summary.answer else {}
    answer |= {key: json.dumps(answer[key]) for key in _ANSWER_JSON if key in answer}
    finals = {"final_lower": lower, "final_upper": upper, "model_toml": request.model.to_toml()}
    return request.columns | vars(summary) | answer | finals


def failure_record(request: Request, error: str) -> Record:
    outcome = {
        "status": "failed",
        "complete": False,
        "error": error,
        "version": VERSION,
        "model_toml": request.base.to_toml(),
    }
    return {"run": request.id, "model": request.base.name} | request.columns | outcome


def answer_of(record: Record) -> Answer | None:
    if record["verdict"] is None:
        return None
    found, paving, certificate = (record[key] and json.loads(record[key]) for key in _ANSWER_JSON)
    return Answer(
        **{key: record[key] for key in ("spec", "understood", "forever", "proved_until", *_ANSWER)},
        warnings=record["warnings"] or [],
        counterexample=found and Counterexample(**found),
        paving=paving and Paving.from_json(paving),
        certificate=certificate and Certificate.from_json(certificate),
    )


def summary_of(record: Record) -> Summary:
    ends = zip(record["variables"], record["final_lower"], record["final_upper"], strict=True)
    box = {name: [low, high] for name, low, high in ends}
    return Summary(
        **{key: record[key] for key in ("run", "model", "version", *_OUTCOME)},
        final_box=box,
        answer=answer_of(record),
        faults=record.get("faults", []),
    )


def _nested(blocks: Sequence[Any], dtype: type) -> Any:
    """One list column from arrays whose first axis is the row."""
    column = pa.array(
        np.concatenate([np.ravel(block) for block in blocks]).astype(dtype, copy=False)
    )
    shapes = np.array([block.shape for block in blocks])
    for depth in range(shapes.shape[1] - 1, 0, -1):
        lengths = np.repeat(shapes[:, depth], shapes[:, :depth].prod(axis=1))
        column = pa.ListArray.from_arrays(
            np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32), column
        )
    return column


def _tube_column(rows: Sequence[Rows], end: int) -> Any:
    """Null for the steps of a map."""
    return pa.concat_arrays(
        [
            pa.nulls(len(r.steps), _REALS)
            if r.tubes is None
            else _nested([r.tubes[:, 0, :, end]], float)
            for r in rows
        ]
    )


def bundles_batch(blocks: Sequence[tuple[str, Rows]]) -> Any:
    runs, rows = zip(*blocks, strict=True)
    owner = np.repeat(np.arange(len(rows)), [len(r.steps) for r in rows])
    columns = [
        pa.array(runs).take(owner),
        np.array([r.piece for r in rows])[owner],
        np.concatenate([np.arange(r.steps.start, r.steps.stop) for r in rows]),
        *(
            _nested([getattr(r, name) for r in rows], float)
            for name in ("directions", "lower", "upper")
        ),
        _nested(
            [np.broadcast_to(r.templates, (len(r.steps), *r.templates.shape)) for r in rows],
            np.int32,
        ),
        *(_nested([r.boxes[..., end] for r in rows], float) for end in (0, 1)),
        np.concatenate([r.volumes for r in rows]),
        *(_tube_column(rows, end) for end in (0, 1)),
    ]
    return pa.record_batch(columns, schema=BUNDLES)


def flowpipe_table(outcome: Outcome) -> Any:
    blocks = [(outcome.summary.run, rows) for rows in outcome.rows()]
    starts = range(0, len(blocks), _BLOCKS_IN_BATCH)
    batches = [bundles_batch(blocks[k : k + _BLOCKS_IN_BATCH]) for k in starts]
    described = metadata([outcome.model.to_toml()])
    return pa.Table.from_batches(batches).replace_schema_metadata(described)


def from_steps(batch: Any, first_steps: Mapping[int, int]) -> Any:
    """Without the rows that come before the given step of their piece."""
    firsts = [first_steps.get(piece, 0) for piece in batch["piece"].to_pylist()]
    wanted = batch["step"].to_numpy() >= firsts
    return batch if wanted.all() else batch.filter(pa.array(wanted))


def rows_of(batch: Any) -> Iterator[Rows]:
    """The inverse of ``bundles_batch``, for a batch of one run."""

    def values(name: str, start: int, count: int) -> Any:
        column = batch[name].slice(start, count)
        while pa.types.is_list(column.type):
            column = column.flatten()
        return column.to_numpy(zero_copy_only=False, writable=True)

    pieces, steps = batch["piece"].to_numpy(), batch["step"].to_numpy()
    counted = ("lower", "templates", "tube_lower")
    sizes = [batch[name].value_lengths().fill_null(0).to_numpy() for name in counted]
    changes = np.diff([pieces, steps - np.arange(len(steps)), *sizes]).any(axis=0)
    for start, stop in itertools.pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(steps)]):
        count, m = stop - start, sizes[0][start]
        templates = (
            values("templates", start, count).reshape(count, sizes[1][start], -1).astype(np.int64)
        )
        columns = [
            values(name, start, count).reshape(count, -1) for name in ("box_lower", "box_upper")
        ]
        directions = values("directions", start, count).reshape(count, m, -1)
        lower, upper = (values(name, start, count).reshape(count, m) for name in ("lower", "upper"))
        boxes, volumes = np.stack(columns, axis=2), values("volume", start, count)
        tubes = None
        if sizes[2][start]:
            ends = [
                values(name, start, count).reshape(count, 1, -1)
                for name in ("tube_lower", "tube_upper")
            ]
            tubes = np.stack(ends, axis=3)
        breaks = np.flatnonzero((templates[1:] != templates[:-1]).any(axis=(1, 2))) + 1
        for a, b in itertools.pairwise([0, *breaks.tolist(), count]):
            first = int(pieces[start]), int(steps[start + a])
            yield Rows(
                *first,
                directions[a:b],
                lower[a:b],
                upper[a:b],
                templates[a],
                boxes[a:b],
                volumes[a:b],
                tubes=None if tubes is None else tubes[a:b],
            )
