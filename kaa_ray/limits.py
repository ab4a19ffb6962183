"""The sizes past which input is refused. docs/limits.md states the same figures."""

from kaa_ray.errors import InputError

FILE_BYTES = 1_000_000
EXPRESSION_CHARACTERS = 100_000  # summed over a model
NESTING = 100
DEGREE = 1_000
OPERATIONS = 50_000
NUMBER_DIGITS = 4_000
MAGNITUDE = 1e100
CONSTANT = 1e300  # in a law or a spec
DIMENSION = 250
CONSTRAINTS = 200
TEMPLATES = 200
STEPS = 10_000_000
SUBSTEPS = 1_000
BOXES = 100_000
PIECES = 1_000_000
SWEEP_RUNS = 1_000_000


def check(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        shown = f"{size:,}" if size < 10**18 else "over 1e18"
        raise InputError(f"{what} is {shown}, past the limit of {limit:,}. {remedy}")
