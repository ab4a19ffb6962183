"""Tells runs apart by the settings in which they differ."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from kaa_ray.readers.model import Model, model_from_stored_text
from kaa_ray.runs.options import COLUMNS, OPTIONS

# The stored settings that the template options do not already say.
_SETTINGS = [column for column, name in COLUMNS.items() if not OPTIONS[name].of_templates]


def templates_text(settings: Mapping[str, Any]) -> str:
    if settings["pca"] is not None:
        return f"{settings['pca']} PCA + {settings['linear']} linear"
    if settings["random"] or settings["random_diagonal"]:
        return (
            f"{settings['random']} random"
            if settings["random"]
            else f"{settings['random_diagonal']} random diagonal"
        )
    return str(settings["strategy"])


def coordinates(model: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """A run's place in a sweep. A constant that it left alone is absent."""
    changes = {f"set.{name}": _value(value) for name, value in json.loads(settings["set"]).items()}
    found = {"model": model, "templates": templates_text(settings), "seed": settings["seed"]}
    for column in (*_SETTINGS, "task"):
        found |= changes if column == "set" else {column: settings[column]}
    return found


def _value(value: str | list[str]) -> float | str:
    if isinstance(value, list):
        return f"[{value[0]}, {value[1]}]"
    try:
        return float(value)
    except ValueError:
        return value


def complete_changes(place: dict[str, Any], axes: Sequence[str], model: Model) -> None:
    """Fill in the model's own value for each ``set`` axis that the run left alone."""
    for axis in axes:
        if (
            axis.startswith("set.")
            and axis not in place
            and (own := model.document.setting(axis[4:]))
        ):
            place[axis] = _value(own[0] if own[0] == own[1] else list(own))


def varying(places: Sequence[Mapping[str, Any]]) -> list[str]:
    """The axes on which runs differ. A horizon or a spec that just comes with its model is none."""
    keys = dict.fromkeys(key for place in places for key in place)
    models = len({place["model"] for place in places})

    def varies(key: str) -> bool:
        if key in ("horizon", "spec"):
            return len({(place["model"], place[key]) for place in places}) > models
        return len({place.get(key) for place in places}) > 1

    return list(filter(varies, keys))


def shown(value: object) -> str:
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def describe(place: Mapping[str, Any], axes: Sequence[str]) -> str:
    bare = ("model", "templates", "method", "optimizer", "transform", "spec", "task")
    named = [axis for axis in axes if place.get(axis) is not None]
    return ", ".join(
        shown(place[a]) if a in bare else f"{a.removeprefix('set.')} = {shown(place[a])}"
        for a in named
    )


def natural(value: Any) -> tuple[int, Any]:
    """A sort key that puts numbers in order, and then all else."""
    return (0, value) if isinstance(value, int | float) else (1, shown(value))


def in_order(places: Sequence[Mapping[str, Any]], axes: Sequence[str]) -> list[int]:
    """Runs are stored as they finish, and read better sorted along the axes."""
    return sorted(range(len(places)), key=lambda k: [natural(places[k].get(axis)) for axis in axes])


def places_of(records: Sequence[Mapping[str, Any]]) -> tuple[list[dict[str, Any]], list[str]]:
    """Each stored run's coordinates, and the axes that vary."""
    places = [coordinates(record["model"], record) for record in records]
    changed = [
        key
        for key in dict.fromkeys(key for place in places for key in place)
        if key.startswith("set.")
    ]
    for place, record in zip(places, records, strict=True):
        if any(key not in place for key in changed):
            complete_changes(place, changed, model_from_stored_text(record["model_toml"]))
    return places, varying(places)
