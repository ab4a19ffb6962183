"""Bounded temporal logic over comparisons."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial, reduce

from kaa_ray.errors import InputError
from kaa_ray.model.expression import Expr, node

TEMPORAL = ("always", "eventually", "until")


@dataclass(frozen=True, eq=False)
class Comparison:
    """``margin > 0`` if strict, otherwise ``margin >= 0``. ``written`` is its left side, its
    relation and its right side, with the names that the user wrote."""

    margin: Expr
    strict: bool
    written: tuple[Expr, str, Expr]

    depth = 0
    lookahead = 0
    reach = Fraction(0)


@dataclass(frozen=True, eq=False)
class Connective:
    """``op`` is not, and, or, always, eventually or until. No window means the rest of the run.

    ``span`` is the window as it was written, in steps or in time. ``window`` is the whole steps
    around it.
    """

    op: str
    parts: tuple["Comparison | Connective", ...]
    window: tuple[int, int] | None = None
    span: tuple[Fraction, Fraction] | None = None

    @cached_property
    def depth(self) -> int:
        return 1 + max(part.depth for part in self.parts)

    @cached_property
    def lookahead(self) -> int:
        """How many steps past the present one the formula needs."""
        return max(part.lookahead for part in self.parts) + (self.window[1] if self.window else 0)

    @cached_property
    def reach(self) -> Fraction:
        """The same, exactly, in the unit of the spans."""
        return max(part.reach for part in self.parts) + (self.span[1] if self.span else 0)


Formula = Comparison | Connective


def is_timeless(formula: Formula) -> bool:
    """Whether it has no temporal operator."""
    return isinstance(formula, Comparison) or (
        formula.op not in TEMPORAL and all(map(is_timeless, formula.parts))
    )


def condition_of(formula: Formula) -> Formula:
    """The p of ``always p``. A conjunction of such specs is one."""
    if isinstance(formula, Connective) and formula.op == "and":
        return Connective("and", tuple(map(condition_of, formula.parts)))
    is_always = isinstance(formula, Connective) and formula.op == "always" and not formula.span
    if isinstance(formula, Connective) and is_always and is_timeless(formula.parts[0]):
        return formula.parts[0]
    raise InputError(
        "spec: a proof for all time needs the form 'always p', with no window and no other "
        "temporal operator, as in 'always (x <= 1 and y <= 2)'. For a limit that holds only "
        "later, write 'always (t < 5 or x <= 1)'."
    )


def as_condition(formula: Formula) -> Expr:
    """A formula with no temporal operator, as an expression that is 1 where it holds."""
    if isinstance(formula, Comparison):
        return node(">" if formula.strict else ">=", *formula.margin.args)
    first, *rest = map(as_condition, formula.parts)
    if formula.op == "not":
        return node("not", first)
    return reduce(partial(node, formula.op), rest, first)


def comparisons(formula: Formula) -> Iterator[Comparison]:
    if isinstance(formula, Comparison):
        yield formula
    else:
        for part in formula.parts:
            yield from comparisons(part)
