"""Gathers a SIL file's statements, in order, checking that names are declared before their use."""

from collections.abc import Callable
from typing import Any

from lark import Token, Tree
from lark.exceptions import VisitError

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.model.expression import Expr, linear_form, names_in, number, symbol
from kaa_ray.readers.parser import normal_name
from kaa_ray.readers.sil import options
from kaa_ray.readers.sil.syntax import SilError
from kaa_ray.readers.sil.terms import Range, Spec, Terms, expect_equals, text_of

PROBLEMS = ("reachability", "synthesis", "invariant_validation")
Interval = tuple[Expr, Expr]


class Statements:
    """Each method that begins with ``_read_`` takes the parts of one kind of statement.

    ``places`` gives the position of each entry of the model, by (table, key).
    """

    def __init__(self) -> None:
        self.notes: list[tuple[int, str]] = []
        self.places: dict[tuple[str, str], int] = {}
        self.terms = Terms(self.warn)
        self.problem: str | None = None
        self.settings: dict[str, Any] = {}
        self.variables: list[str] = []
        self.parameters: list[str] = []
        self.constants: dict[str, str] = {}
        self.definitions: dict[str, str] = {}
        self.laws: dict[str, dict[str, str]] = {"next": {}, "ode": {}}
        self.directions: list[Range] = []
        self.parameter_directions: list[Range] = []
        self.templates: list[list[int]] | None = None
        self.assumptions: list[Range] = []
        self.invariants: list[Range] = []
        self.specs: list[Spec] = []
        self._direction_numbers: dict[str, int | None] = {}
        self._position = 0

    def warn(self, position: int | None, note: str) -> None:
        self.notes.append((self._position if position is None else position, note))

    def read(self, tree: Tree[Token]) -> None:
        self._position = tree.meta.start_pos
        try:
            raw = tree.data in ("function", "setting", "option")
            handler: Callable[..., None] = getattr(self, f"_read_{tree.data}")
            handler(*(tree.children if raw else map(self._term, tree.children)))
        except InputError as error:
            raise (
                error if isinstance(error, SilError) else SilError(self._position, str(error))
            ) from None

    def _term(self, part: Any) -> Any:
        try:
            return self.terms.transform(part) if isinstance(part, Tree) else part
        except VisitError as error:
            raise error.orig_exc from None

    def _declare(self, token: Token | str) -> str:
        name = normal_name(token)
        if name in self.terms.meanings or name in self._direction_numbers:
            position = getattr(token, "start_pos", self._position)
            raise SilError(
                position, f"'{shorten(name)}' is already declared. Rename one of the two."
            )
        return name

    def _place(self, table: str, key: str) -> None:
        self.places.setdefault((table, key), self._position)

    def _read_problem(self, kind: Token) -> None:
        if self.problem is not None:
            raise InputError("the problem is stated twice. Remove one.")
        if kind not in PROBLEMS:
            raise SilError(
                kind.start_pos, f"unknown problem '{shorten(kind)}'. {suggest(kind, PROBLEMS)}"
            )
        self.problem = str(kind)

    def _set(self, name: str, value: object) -> None:
        if name in self.settings:
            self.warn(None, f"'{name}' is given again. This one is ignored.")
        self.settings.setdefault(name, value)
        self._place("", name)

    def _read_iterations(self, count: Expr) -> None:
        if (value := self.terms.value(count)) < 0:
            raise InputError("iterations cannot be negative.")
        steps = -(-value // 1)
        limits.check("iterations", steps, limits.STEPS, "Use fewer.")
        if steps != value:
            self.warn(None, f"iterations is rounded up to {steps}.")
        self._set("iterations", steps)

    def _read_setting(self, name: Token, value: Tree[Token]) -> None:
        self._read_option(name, value, None)

    def _read_option(self, token: Token, value: Any, extra: Tree[Token] | None) -> None:
        name = str(token)
        if name not in options.VALUES:
            raise SilError(
                token.start_pos,
                f"unknown option '{shorten(name)}'. {suggest(name, options.VALUES)}",
            )
        kind, given = options.VALUES[name], value and value.children[0]
        if (kind is None) != (given is None) or (extra and name != "delta_thickness_threshold"):
            raise InputError(f"'{name}' takes {'no value' if kind is None else 'one value'}.")
        if isinstance(kind, tuple):
            given = str(given.children[0]) if given.data == "name" else ""
            if given not in kind:
                raise InputError(f"'{name}' needs a word. {suggest(given, kind)}")
        elif kind is not None:
            self.terms.value(given := self._term(given))
        if name in options.IGNORED:
            self.warn(None, f"'{name}' is ignored: {options.IGNORED[name]}.")
        else:
            self._set(name, given)

    def _read_variables(
        self, names: list[Token], bounds: Interval | None, adaptive: Token | None
    ) -> None:
        for token in names:
            name = self._coordinate(token, self.variables, "initial")
            if bounds:
                self._read_direction(f"default_{name}", Range(symbol(name), *bounds), adaptive)

    def _read_parameters(self, names: list[Token], bounds: Interval | None) -> None:
        for token in names:
            name = self._coordinate(token, self.parameters, "inputs")
            if bounds:
                self._read_parameter_direction(None, Range(symbol(name), *bounds))

    def _coordinate(self, token: Token, names: list[str], table: str) -> str:
        name = self._declare(token)
        names.append(name)
        count = len(self.variables) + len(self.parameters)
        limits.check(
            "the number of variables and parameters", count, limits.DIMENSION, "Reduce the model."
        )
        self.terms.meanings[name] = symbol(name)
        self._place(table, name)
        return name

    def _read_constant(self, token: Token, relation: Token, value: Expr) -> None:
        expect_equals(relation)
        name = self._declare(token)
        self.terms.meanings[name] = meaning = number(self.terms.value(value))
        # Our constants cannot use definitions, as SIL's can.
        self.constants[name] = text_of(
            value if all(used in self.constants for used in names_in(value)) else meaning
        )
        self._place("constants", name)

    def _read_definition(self, token: Token, relation: Token, value: Expr) -> None:
        expect_equals(relation)
        name = self._declare(token)
        self.terms.meanings[name] = self.terms.meaning(value)
        self.definitions[name] = text_of(value)
        self._place("definitions", name)

    def _read_function(
        self, token: Token, arguments: Tree[Token], relation: Token, body: Tree[Token]
    ) -> None:
        expect_equals(relation)
        names = [normal_name(name) for name in self._term(arguments)]
        if (key := (normal_name(token), len(names))) in self.terms.functions or len(
            set(names)
        ) < len(names):
            raise InputError(
                f"'{shorten(token)}' is already defined, or repeats an argument. Rename one."
            )
        # No file can write these names, so an argument never captures a constant.
        self.terms.arguments = {name: symbol(f"#{k}") for k, name in enumerate(names)}
        self.terms.functions[key] = self._term(body)
        self.terms.arguments = {}

    def _read_next_law(self, token: Token, relation: Token, law: Expr, table: str = "next") -> None:
        expect_equals(relation)
        name = normal_name(token)
        if name not in self.variables:
            raise SilError(
                token.start_pos,
                f"'{shorten(name)}' is not a variable. {suggest(name, self.variables)}",
            )
        if self.laws["ode" if table == "next" else "next"]:
            raise InputError("the file has both next(x) and x' laws. Keep one kind.")
        if name in self.laws[table]:
            self.warn(None, f"'{shorten(name)}' already has a law. This one is ignored.")
        self.laws[table].setdefault(name, text_of(law))
        self._place(table, name)

    def _read_ode_law(self, token: Token, relation: Token, law: Expr) -> None:
        self._read_next_law(token, relation, law, "ode")

    def _linear(self, constraint: Range, names: list[str], kind: str) -> Range:
        form = linear_form(self.terms.meaning(constraint.expr))
        if (
            form is None
            or not any(form.get(name) for name in names)
            or not set(form) <= {"", *names}
        ):
            raise InputError(
                f"'{shorten(str(constraint.expr))}' must be linear in the {kind}, "
                "and use nothing else."
            )
        return constraint

    def _read_direction(self, name: str | None, constraint: Range, adaptive: Token | None) -> None:
        if name is not None:
            self._direction_numbers[self._declare(name)] = len(self.directions)
        self.directions.append(self._linear(constraint, self.variables, "variables"))
        most = limits.CONSTRAINTS + limits.DIMENSION
        limits.check("the number of directions", len(self.directions), most, "Use fewer.")
        if adaptive:
            self.warn(None, f"'adaptive' is ignored: {options.ADAPTIVE}.")

    def _read_parameter_direction(self, name: Token | None, constraint: Range) -> None:
        if name is not None:
            self._direction_numbers[self._declare(name)] = None
        self.parameter_directions.append(self._linear(constraint, self.parameters, "parameters"))

    def _read_template(self, relation: Token, *rows: list[Token]) -> None:
        expect_equals(relation)
        if self.templates is not None:
            raise InputError("the template is given twice. Put all its rows in one.")
        known = {str(k): k for k in range(len(self.directions))} | self._direction_numbers
        self.templates = [[] for _ in rows]
        for row, numbers in zip(rows, self.templates, strict=True):
            for token in row:
                found = known.get(normal_name(token).lstrip("0") or "0")
                if found is None:
                    raise SilError(
                        token.start_pos,
                        (
                            f"no direction '{shorten(token)}' is declared before this. "
                            f"{suggest(token, known)}"
                        ),
                    )
                numbers.append(found)
        self._place("", "templates")

    def _read_assume(self, *constraints: Range) -> None:
        self.assumptions += [self._linear(c, self.variables, "variables") for c in constraints]
        self._place("", "assume")

    def _read_invariant(self, *constraints: Range) -> None:
        self.invariants += [self._linear(c, self.variables, "variables") for c in constraints]
        self._place("", "invariant")

    def _read_spec(self, spec: Spec) -> None:
        self.specs.append(spec)
        self._place("", "spec")
