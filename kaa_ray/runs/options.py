"""The options of a run, each defined once.

The command line, sweep files, the run id, the stored columns and the labels of figures all read
this table. It imports nothing heavy, because ``--help`` needs it.
"""

from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

from kaa_ray import limits

Task = Literal["reach", "verify", "pave"]
# What ``set`` changes: (name, lower, upper) as exact text, in the order of the names.
Changes = tuple[tuple[str, str, str], ...]


class Option(NamedTuple):
    """``kind`` says how a value is checked and stored. ``column`` is its name among the stored
    columns, if it has one, and ``command`` the only command that takes it, if only one does."""

    kind: Literal["whole", "positive", "choice", "flag", "text", "factor", "changes"]
    metavar: str
    help: str
    least: int = 0
    most: float = 1e12
    choices: tuple[str, ...] = ()
    column: str | None = ""  # Empty for the option's own name.
    command: Literal["run", "verify"] | None = None
    of_templates: bool = False  # In Python, it is given as a strategy object.


def _option(default: Any, *definition: Any, **details: Any) -> Any:
    return field(default=default, metadata={"option": Option(*definition, **details)})


def _templates(metavar: str, text: str, least: int = 0, most: int = limits.TEMPLATES) -> Any:
    return _option(None, "whole", metavar, text, least, most, of_templates=True)


@dataclass(frozen=True)
class Settings:
    """Every option, checked, with its default filled in, and in one spelling."""

    pca: int | None = _templates("K", "Use the latest K PCA templates.")
    linear: int | None = _templates("M", "Use the latest M linear-approximation templates.")
    static: bool = _option(
        False, "flag", "", "Use the model's templates, or diagonal ones.", of_templates=True
    )
    random: int | None = _templates("K", "Use K static templates drawn from the sphere.", 1)
    random_diagonal: int | None = _templates(
        "K", "Use K static templates of diagonal directions.", 1
    )
    seed: int | None = _templates(
        "S", "The seed of the random templates (default 0).", 0, 2**63 - 1
    )
    method: str = _option(
        "tight",
        "choice",
        "tight|paper",
        "With our refinements (default), or as published.",
        choices=("tight", "paper"),
    )
    optimizer: str = _option(
        "auto",
        "choice",
        "NAME",
        "auto (default), bernstein or branch-and-bound.",
        choices=("auto", "bernstein", "branch-and-bound"),
    )
    transform: str = _option(
        "afo",
        "choice",
        "afo|ofo",
        "Bound each direction on all parallelotopes (default), or on its own.",
        choices=("afo", "ofo"),
    )
    precision: float | None = _option(
        None, "positive", "R", "Subdivide to within R times an objective's range.", most=1.0
    )
    max_boxes: int | None = _option(
        None, "whole", "N", "Subdivide into at most N boxes for one bound.", 1, limits.BOXES
    )
    steps: int = _option(0, "whole", "N", "The horizon.", 0, limits.STEPS, column="horizon")
    integrator: str | None = _option(
        None,
        "choice",
        "validated|euler|rk4",
        "For an ODE: bound its true solutions, or those of a discretisation.",
        choices=("validated", "euler", "rk4"),
    )
    scale: str = _option("1", "factor", "F", "Scale the initial set about its centre.")
    set: Changes = _option(  # noqa: RUF009 - a tuple is immutable
        (),
        "changes",
        "NAME=VALUE",
        "Change a constant or a range: mu=2, x=[0,0.1]. May be repeated.",
    )
    split: int = _option(1, "whole", "N", "Cut the initial set into N pieces.", 1, limits.PIECES)
    tolerance: float | None = _option(
        None,
        "positive",
        "R",
        "Refine until the widths are provably within 1+R of the true ones.",
        command="run",
    )
    time_limit: float | None = _option(
        None, "positive", "SECONDS", "Stop refining then (default: none, and 60 for verify)."
    )
    max_pieces: int = _option(
        4_096,
        "whole",
        "N",
        "At most N pieces (default 4096, and 100000 for verify). 1 forbids cutting.",
        1,
        limits.PIECES,
    )
    spec: str | None = _option(
        None, "text", "TEXT", "Such as 'always y <= 2.75' (default: the model's).", command="verify"
    )
    forever: bool | None = _option(
        None, "flag", "", "Prove 'always p' at every step without end.", command="verify"
    )
    pave: bool = _option(
        False,
        "flag",
        "",
        "Divide the initial set into safe, unsafe and undecided parts.",
        column=None,
        command="verify",
    )
    undecided: float | None = _option(
        None,
        "positive",
        "SHARE",
        "Pave until this share is undecided (default 0.05).",
        most=1.0,
        command="verify",
    )


OPTIONS: dict[str, Option] = {item.name: item.metadata["option"] for item in fields(Settings)}
# The options that are stored, by column.
COLUMNS = {
    option.column or name: name for name, option in OPTIONS.items() if option.column is not None
}
