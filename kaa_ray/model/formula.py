"""Bounded temporal logic over comparisons."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce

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


@dataclass(frozen=True, eq=False)
class Connective:
    """``op`` is not, and, or, always, eventually or until. No window means the rest of the run."""

    op: str
    parts: tuple["Comparison | Connective", ...]
    window: tuple[int, int] | None = None

    @cached_property
    def depth(self) -> int:
        return 1 + max(part.depth for part in self.parts)

    @cached_property
    def lookahead(self) -> int:
        """How many steps past the present one the formula needs."""
        return max(part.lookahead for part in self.parts) + (self.window[1] if self.window else 0)


Formula = Comparison | Connective


def is_timeless(formula: Formula) -> bool:
    """Whether it has no temporal operator."""
    return isinstance(formula, Comparison) or (
        formula.op not in TEMPORAL and all(map(is_timeless, formula.parts))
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
