"""Bundles in columns, as they are passed around and stored."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.numerics.jit import Floats, Ints, kernel
from kaa_ray.sets.bundle import HULL_DIMENSIONS, Bundle, box_volume, uses_hull
from kaa_ray.sets.frame import find_frame
from kaa_ray.sets.thinning import Slabs
from kaa_ray.sets.volume import hull_volume
from kaa_ray.step.lean import Stride


class Rows(NamedTuple):
    """Consecutive steps of one piece that share their templates' layout.

    ``boxes[k]`` is n pairs (lower, upper). ``vertices[k]`` is kept only for the volume of a union.
    For a validated model, ``tubes[k]`` bounds the first directions all the way from the step
    before.
    """

    piece: int
    first_step: int
    directions: Floats
    lower: Floats
    upper: Floats
    templates: Ints
    boxes: Floats
    volumes: Floats
    vertices: Sequence[Floats] = ()
    tubes: Annotated[Floats, "step cell row end"] | None = None

    @property
    def steps(self) -> range:
        return range(self.first_step, self.first_step + len(self.lower))

    @property
    def nbytes(self) -> int:
        return 2 * self.directions.nbytes + sum(points.nbytes + 100 for points in self.vertices)

    def bundle(self, step: int) -> Bundle:
        k = step - self.first_step
        return Bundle(self.directions[k], self.lower[k], self.upper[k], self.templates)

    def bundles(self) -> Iterator[Bundle]:
        return map(self.bundle, self.steps)

    def up_to(self, last_step: int) -> "Rows":
        return self._part(0, max(0, last_step + 1 - self.first_step))

    def after(self, step: int) -> "Rows":
        return self._part(max(0, step + 1 - self.first_step), len(self.lower))

    def at(self, step: int) -> "Rows":
        return self._part(step - self.first_step, step + 1 - self.first_step)

    def _part(self, start: int, stop: int) -> "Rows":
        columns = ("directions", "lower", "upper", "boxes", "volumes", "vertices")
        parts = {name: getattr(self, name)[start:stop] for name in columns}
        tubes = None if self.tubes is None else self.tubes[start:stop]
        return self._replace(first_step=self.first_step + start, tubes=tubes, **parts)

    def coarse(self) -> "Rows":
        """With each step's tube as a single cell, which is how it is kept."""
        if self.tubes is None or self.tubes.shape[1] == 1:
            return self
        ends = self.tubes[..., LOWER].min(axis=1), self.tubes[..., UPPER].max(axis=1)
        return self._replace(tubes=np.stack(ends, axis=2)[:, None])


def measure(
    piece: int, bundles: Sequence[Bundle], first_step: int, tight: bool, vertices: bool
) -> list[Rows]:
    """Find each bundle's box and volume. The axis rows of ``tight`` bundles are their boxes."""
    found = []
    for _, group in itertools.groupby(bundles, key=lambda b: (len(b.lower), b.templates.tobytes())):
        same = list(group)
        n = same[0].dimension
        lower, upper = np.array([b.lower for b in same]), np.array([b.upper for b in same])
        if tight or lower.shape[1] == n:
            boxes = np.stack([lower[:, :n], upper[:, :n]], axis=2)
        else:
            boxes = np.array([b.box() for b in same]).transpose(0, 2, 1).copy()
        volumes = np.array([box_volume(box[:, 0], box[:, 1]) for box in boxes])
        corners = []
        if uses_hull(n):
            for k, bundle in enumerate(same):
                volume, points = hull_volume(bundle.frame)
                volumes[k] = min(volumes[k], volume if math.isfinite(volume) else math.inf)
                corners += [points.copy()] * vertices
            volumes[(lower == upper).any(axis=1)] = 0.0
        directions = np.array([b.directions for b in same])
        found.append(
            Rows(
                piece,
                first_step,
                directions,
                lower,
                upper,
                same[0].templates,
                boxes,
                volumes,
                corners,
            )
        )
        first_step += len(same)
    return found


@kernel
def _boxes_and_volumes(directions: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    count, m, n = directions.shape
    boxes, volumes = np.empty((count, n, 2)), np.empty(count)
    for k in range(count):
        volume, is_flat = 1.0, False
        for j in range(n):
            boxes[k, j, LOWER], boxes[k, j, UPPER] = lower[k, j], upper[k, j]
            volume *= upper[k, j] - lower[k, j]
        for d in range(m):
            is_flat = is_flat or lower[k, d] == upper[k, d]
        if 1 < n <= HULL_DIMENSIONS and not is_flat:
            hull = hull_volume(find_frame(directions[k], lower[k], upper[k]))[0]
            volume = hull if hull < volume else volume
        volumes[k] = 0.0 if is_flat else volume
    return boxes, volumes


def rows_of_slabs(
    piece: int, first_step: int, found: Annotated[Slabs, "by step"], templates: Ints, vertices: bool
) -> Rows:
    """Of tight bundles."""
    rows = Rows(piece, first_step, *found, templates, *_boxes_and_volumes(*found))
    if vertices and uses_hull(found.directions.shape[2]):
        return rows._replace(vertices=[hull_volume(b.frame)[1].copy() for b in rows.bundles()])
    return rows


def rows_of_strides(
    piece: int, first_step: int, strides: Sequence[Stride], templates: Ints
) -> Rows:
    """Of a lean piece, with no vertices."""
    blocks = [stride.bundles for stride in strides]
    found = (
        blocks[0] if len(blocks) == 1 else Slabs(*map(np.concatenate, zip(*blocks, strict=True)))
    )
    return Rows(
        piece, first_step, *found, templates, *_boxes_and_volumes(*found), (), tubes_of(strides)
    )


def tubes_of(strides: Sequence[Stride]) -> Floats | None:
    tubes = [stride.tubes for stride in strides if stride.tubes is not None]
    return np.concatenate(tubes) if tubes else None
