"""Writes traced expressions as a model's text, naming the parts that they share."""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence

from kaa_ray import limits
from kaa_ray.model.expression import Expr, node, postorder, symbol, to_text
from kaa_ray.readers.python.operations import is_condition

# A repeated part is named from this many nodes on. Written out, repeats can grow exponentially.
_WORTH_A_NAME = 12
_DEEPEST = limits.NESTING // 2


def written(roots: Sequence[Expr], taken: Collection[str]) -> tuple[list[str], dict[str, str]]:
    """The text of each root, and the definitions that they use, under names not yet ``taken``."""
    parts = list(postorder(roots))
    uses = Counter(itertools.chain(roots, *(part.args for part in parts)))
    names = (name for k in itertools.count(1) if (name := f"part{k}") not in taken)
    definitions: dict[str, str] = {}
    short: dict[Expr, Expr] = {}
    sizes: dict[Expr, int] = {}
    depths: dict[Expr, int] = {}
    for part in parts:
        short[part] = node(part.op, *(short[arg] for arg in part.args)) if part.args else part
        sizes[part] = 1 + sum(sizes[arg] for arg in part.args)
        # A sum goes on without brackets.
        depths[part] = max(
            (depths[arg] + (k > 0 or part.op not in "+-") for k, arg in enumerate(part.args)),
            default=0,
        )
        is_repeated = uses[part] > 1 and sizes[part] >= _WORTH_A_NAME
        if (is_repeated or depths[part] >= _DEEPEST) and not is_condition(part):
            definitions[name := next(names)] = _text(short[part])
            short[part], sizes[part], depths[part] = symbol(name), 1, 0
    return [_text(short[root]) for root in roots], definitions


def _text(expr: Expr) -> str:
    """Text that is too long is cut just past the limit, for the model's own check to refuse."""
    return to_text(expr, limits.EXPRESSION_CHARACTERS)
