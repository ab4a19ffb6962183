"""Colours, labels and files, the same for every figure."""

import os
import re
import textwrap
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kaa_ray.errors import InputError, StorageError, printable, shorten

if TYPE_CHECKING:
    from kaa_ray.runs.outcome import Outcome

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999")
BLUE, ORANGE, GREEN, VERMILLION = (PALETTE[k] for k in (0, 1, 2, 5))
MARKERS = "osD^vP<>"
FIGURE_TYPES = (".png", ".svg", ".pdf", ".gif")


def label(text: str, length: int = 70) -> str:
    """Users' text as matplotlib shows it literally: no mathematics, and no hiding from legends."""
    escaped = shorten(text, length).replace("$", r"\$")
    return "\u200b" + escaped if escaped.startswith("_") else escaped


def check_target(path: str | os.PathLike[str], types: tuple[str, ...] = ()) -> Path:
    """Refuse, before any work, a file that could not be written."""
    target, shown = Path(path).expanduser(), printable(os.fspath(path))
    if types and target.suffix.lower() not in types:
        raise InputError(f"{shown}: the file's name must end in {', '.join(types)}.")
    if not os.path.isdir(target.parent) or os.path.isdir(target):  # noqa: PTH112 - these never raise
        raise InputError(
            f"{shown}: its folder does not exist, or it is a folder itself. Choose another path."
        )
    return target


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A draft that takes the target's place once it is whole. A device is written directly."""
    in_place = target.exists() and not target.is_file()
    draft = (
        target if in_place else target.resolve().with_name(f".{uuid.uuid4().hex}{target.suffix}")
    )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            yield draft
        if not in_place:
            draft.replace(target.resolve())
    except OSError as error:
        reason = error.strerror or error
        raise StorageError(
            f"cannot write {printable(str(target))}: {reason}. Check the disk and its permissions."
        ) from None
    finally:
        if not in_place and draft.exists():
            draft.unlink()


def save(figure: Any, path: str | os.PathLike[str]) -> None:
    from matplotlib import rc_context

    target = check_target(path, FIGURE_TYPES[:3])
    # Journals ask for TrueType fonts in a PDF.
    with replacing(target) as draft, rc_context({"pdf.fonttype": 42}):
        figure.savefig(draft, dpi=160)


def flag(ax: Any, runs: Iterable["Outcome"]) -> None:
    """Name, above the axes, the runs that a corrected fault could have touched."""
    if flagged := [run.summary.run[:8] for run in runs if run.summary.faults]:
        earlier = re.findall(r"\b[0-9a-f]{8}\b", ax.get_title("right"))
        names = ", ".join(dict.fromkeys(earlier + flagged))
        text = textwrap.fill(f"Flagged: a corrected fault could have touched run {names}", 64)
        text += "\n" * bool(ax.get_title())  # Above the axes' own title.
        ax.set_title(text, loc="right", color=VERMILLION, fontsize="small")


def tidy(ax: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
