"""An independent reading of a model: Python's own parser, fractions, and mpmath to 400 bits."""

import ast
import itertools
import operator
import random
import re
import tomllib
from fractions import Fraction
from functools import cache, lru_cache

import mpmath

mpmath.mp.prec = 400
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_COMPARISONS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt}
_COMPARISONS |= {ast.GtE: operator.ge, ast.Eq: operator.eq}
_EXACT = {
    "abs": abs,
    "min": min,
    "max": max,
    "sign": lambda x: Fraction((x > 0) - (x < 0)),
    "clip": lambda x, low, high: min(max(x, low), high),
}
START = ("initial", "parameters")
RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Undefined(Exception):
    pass


def to_mpf(value):
    return mpmath.mpf(value.numerator) / value.denominator


def to_fraction(value):
    if not isinstance(value, mpmath.mpf) or not mpmath.isfinite(value):
        raise Undefined
    if abs(value) > mpmath.mpf(2) ** 5000:
        raise OverflowError
    if 0 < abs(value) < mpmath.mpf(2) ** -5000:
        return int(mpmath.sign(value)) * Fraction(1, 2**5000)
    return Fraction(*map(int, mpmath.libmp.to_rational(value._mpf_)))


def shortened(value):
    """Exact while the number is short."""
    short = max(value.numerator.bit_length(), value.denominator.bit_length()) < 1200
    return value if short else to_fraction(to_mpf(value))


def rounded(value):
    """To 130 bits, which keeps a long sum quick."""
    if max(value.numerator.bit_length(), value.denominator.bit_length()) < 200:
        return value
    with mpmath.workprec(130):
        return to_fraction(to_mpf(value))


@lru_cache(maxsize=1000)
def _parsed(source):
    return ast.parse(source, mode="eval").body


def evaluate(text, values):
    if not isinstance(text, str):
        return Fraction(text)
    source = text.replace("^", "**").strip()

    def walk(node):
        if isinstance(node, ast.Constant):
            return Fraction(source[node.col_offset : node.end_col_offset])
        if isinstance(node, ast.Name):
            value = values[node.id] if node.id in values else to_fraction(+mpmath.pi)
            return value() if callable(value) else value
        if isinstance(node, ast.UnaryOp):
            sign = {ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Not: operator.not_}
            return sign[type(node.op)](walk(node.operand))
        if isinstance(node, ast.BoolOp):
            return (all if isinstance(node.op, ast.And) else any)(map(walk, node.values))
        if isinstance(node, ast.Compare):
            sides = itertools.pairwise(map(walk, [node.left, *node.comparators]))
            return all(_COMPARISONS[type(op)](*next(sides)) for op in node.ops)
        if isinstance(node, ast.IfExp):
            return walk(node.body if walk(node.test) else node.orelse)
        if isinstance(node, ast.Call) and node.func.id == "where":
            return walk(node.args[1 if walk(node.args[0]) else 2])
        if isinstance(node, ast.Call):
            args = [walk(arg) for arg in node.args]
            if exact := _EXACT.get(node.func.id):
                return exact(*args)
            return to_fraction(getattr(mpmath, node.func.id)(*map(to_mpf, args)))
        left, right = walk(node.left), walk(node.right)
        if not isinstance(node.op, ast.Pow):
            return _ARITHMETIC[type(node.op)](left, right)
        if right.denominator == 1 and abs(right) < 100:
            return left**right
        return to_fraction(to_mpf(left) ** to_mpf(right))

    try:
        return walk(_parsed(source))
    except ZeroDivisionError:
        raise Undefined from None


class Oracle:
    def __init__(self, model):
        self.file = tomllib.loads(
            model.to_toml(), parse_float=lambda t: t if "inf" in t else Fraction(t)
        )
        self.variables, self.inputs = model.variables, model.inputs
        self._outer = model.system.initial.box, model.system.input_set.outer.box
        self.constants, self._read_bounds = {}, {}
        self.lost_track = False  # Whether a value has been too large for the oracle to follow.
        for name, text in self.file.get("constants", {}).items():
            self.constants[name] = evaluate(text, self.constants)

    @property
    def tick(self):
        """The time that a step takes."""
        if "dt" not in self.file:
            return evaluate(self.file.get("duration", 100), self.constants) / 100
        return self.file.get("substeps", 1) * evaluate(self.file["dt"], self.constants)

    def _laws(self, table, state, inputs, time):
        values = {"t": time} | self.constants | inputs | state
        for name, text in self.file.get("definitions", {}).items():  # Only when they are read.
            values[name] = cache(lambda text=text: shortened(evaluate(text, values)))
        return {name: shortened(evaluate(text, values)) for name, text in self.file[table].items()}

    def step(self, state, inputs, number=0):
        for substep in range(self.file.get("substeps", 1)):
            state = state | self._once(state, inputs, number * self.tick, substep)
        return {name: shortened(value) for name, value in state.items()}

    def _once(self, state, inputs, time, substep):
        if "ode" not in self.file:
            return self._laws("next", state, inputs, time)
        dt = self.tick / self.file.get("substeps", 1)
        time += substep * dt
        held = self.updated(state, inputs, time)
        if self.is_validated:
            return held | self.flowed(state | held, inputs, time, dt)
        return held | self._discretised(state | held, inputs, time, dt)

    def updated(self, state, inputs, time):
        return self._laws("next", state, inputs, time) if "next" in self.file else {}

    @property
    def is_validated(self):
        usual = "validated" if "duration" in self.file else "euler"
        return self.file.get("integrator", usual) == "validated"

    def flowed(self, state, inputs, time, length, depth=0):
        """The ODE's solution to 21 digits, by Gragg, Bulirsch and Stoer's extrapolation. It loses
        track where that does not converge, as across a switch. The even points and the odd ones
        must have one limit: each kind alone converges if it keeps to one side of a switch."""
        names, table = list(self.file["ode"]), []

        def moved(start, by, point, when):
            slopes = self._laws("ode", state | point, inputs, when)
            return {x: rounded(start[x] + by * slopes[x]) for x in names}

        try:
            for level in range(1, 10):
                h, before = length / (2 * level), {x: state[x] for x in names}
                now = moved(before, h, before, time)
                for k in range(1, 2 * level):
                    before, now = now, moved(before, 2 * h, now, time + k * h)
                ends = now, moved(before, h, now, time + length)
                row = [{(x, parity): end[x] for parity, end in enumerate(ends) for x in names}]
                for k, older in enumerate(table, 1):
                    ratio = Fraction(level, level - k) ** 2 - 1
                    row.append({key: x + (x - older[key]) / ratio for key, x in row[-1].items()})
                found = {x: row[-1][x, 0] for x in names}
                change = max(abs(found[x] - table[-1][x, k]) for x, k in row[-1]) if table else 1
                if level > 3 and change <= max(map(abs, found.values())) / 10**21:
                    return found
                table = row
        except Undefined:  # Perhaps only the trial left the domain.
            raise OverflowError from None
        if depth == 2:
            raise OverflowError
        half = self.flowed(state, inputs, time, length / 2, depth + 1)
        return self.flowed(state | half, inputs, time + length / 2, length / 2, depth + 1)

    def _discretised(self, state, inputs, time, dt):
        slopes = [self._laws("ode", state, inputs, time)]
        if self.file.get("integrator") != "rk4":
            return {name: state[name] + dt * slope for name, slope in slopes[0].items()}
        for part in (dt / 2, dt / 2, dt):
            moved = {name: state[name] + part * slope for name, slope in slopes[-1].items()}
            slopes.append(self._laws("ode", state | moved, inputs, time + part))
        a, b, c, d = slopes
        return {n: state[n] + dt * (a[n] + 2 * b[n] + 2 * c[n] + d[n]) / 6 for n in a}

    def _bounds(self, table):
        if table not in self._read_bounds:
            self._read_bounds[table] = list(self._evaluated_bounds(table))
        return self._read_bounds[table]

    def _evaluated_bounds(self, table):
        for key, ends in self.file.get(table, {}).items():
            ends = ends if isinstance(ends, list) else [ends, ends]
            yield (
                key,
                [None if end in ("inf", "-inf") else evaluate(end, self.constants) for end in ends],
            )

    def allows(self, point, *tables):
        for key, (low, high) in itertools.chain(*map(self._bounds, tables)):
            value = evaluate(key, self.constants | point)
            if (low is not None and value < low) or (high is not None and value > high):
                return False
        return True

    def survives(self, state):
        for text in self.file.get("assume", ()):
            parts = re.split(r"(<=|>=|<|>)", text)
            values = [evaluate(side, self.constants | state) for side in parts[::2]]
            for (left, right), sign in zip(itertools.pairwise(values), parts[1::2], strict=True):
                if not RELATIONS[sign](left, right):
                    return False
        return True

    @property
    def start_box(self):
        return self._box(self.variables, START, self._outer[0])

    @property
    def input_box(self):
        return self._box(self.inputs, ("inputs",), self._outer[1])

    def _box(self, names, tables, outer):
        """Each name's own bounds, or where it has none, those of a box around the set."""
        own = dict(itertools.chain(*map(self._bounds, tables)))
        return {
            name: [a if b is None else b for a, b in zip(ends, own.get(name, ends), strict=True)]
            for name, ends in zip(names, outer, strict=True)
        }

    def _on_equalities(self, point, tables):
        """The point with the first variable of each equality moved to meet it."""
        point = dict(point)
        for key, (low, high) in itertools.chain(*map(self._bounds, tables)):
            if low is not None and low == high:
                name = next(word for word in re.findall(r"\w+", key) if word in point)
                here = evaluate(key, self.constants | point)
                slope = evaluate(key, self.constants | point | {name: point[name] + 1}) - here
                point[name] += (low - here) / slope
        return point

    def member(self, point, *tables):
        """The real point that a rounded one stands for. It may be off only in an equality, or at
        a rational end, such as 0.1, and only by rounding."""
        real = self._on_equalities(point, tables)
        for key, ends in itertools.chain(*map(self._bounds, tables)):
            for end in ends if key in real and not self.allows(real, *tables) else ():
                if end is not None and end.denominator < 10**40 and float(end) == float(real[key]):
                    real[key] = end
        assert self.allows(real, *tables), f"{point} is outside {tables}"
        assert all(abs(real[name] - x) <= 1e-14 * (1 + abs(x)) for name, x in point.items())
        return real

    def draw(self, rng, box, tables, corner):
        """A point of a table's set in the box, or None if none is found."""
        tries = 2 if self.is_round(*tables) else 50
        for attempt in range(2000):
            shares = [
                rng.randint(0, 1)
                if corner and attempt < tries
                else Fraction(rng.randint(0, 64), 64)
                for _ in box
            ]
            point = {
                name: low + s * (high - low)
                for s, (name, (low, high)) in zip(shares, box.items(), strict=True)
            }
            point = self._on_equalities(point, tables)
            inside = all(low <= point[name] <= high for name, (low, high) in box.items())
            if inside and self.allows(point, *tables):
                return self._outward(rng, point, box, tables) if corner else point
        return None

    def is_round(self, *tables):
        return any("^" in key for table in tables for key in self.file.get(table, {}))

    def _outward(self, rng, point, box, tables):
        """A round set has no corners, so go toward one of the box's, nearly to the surface."""
        goal = (
            {name: rng.choice(ends) for name, ends in box.items()} if self.is_round(*tables) else {}
        )
        for _ in range(9 if goal else 0):
            middle = {name: (x + goal[name]) / 2 for name, x in point.items()}
            point, goal = (middle, goal) if self.allows(middle, *tables) else (point, middle)
        return point

    def trajectory(self, start, inputs):
        """States until it is dropped or undefined."""
        states = [start] if self.survives(start) else []
        try:
            for number, values in enumerate(inputs if states else ()):
                if not self.survives(state := self.step(states[-1], values, number)):
                    break
                states.append(state)
        except Undefined:
            states.append(None)
        except OverflowError:
            self.lost_track = True
        return states


def trajectories(model, count, steps=None, seed=0):
    """From corners and from random points. A last state of None means that it is undefined."""
    oracle, rng = Oracle(model), random.Random(seed)
    starts, inputs = oracle.start_box, oracle.input_box
    for k in range(count):
        start = oracle.draw(rng, starts, START, corner=k % 3 != 2)
        held = oracle.draw(rng, inputs, ("inputs",), corner=True)
        sequence = (
            held
            if k % 2 or not inputs
            else oracle.draw(rng, inputs, ("inputs",), corner=k % 3 != 2)
            for _ in range(model.steps if steps is None else steps)
        )
        yield oracle.trajectory(start, sequence)


def assert_sound(flowpipe, count=8, paths=None):
    """No state escapes, with no tolerance. An undefined or surviving state must not be hidden."""
    sets = list(flowpipe)
    horizon = flowpipe.steps + (flowpipe.status == "empty")
    for states in paths or trajectories(flowpipe.model, count, horizon):
        for step, state in enumerate(states[: horizon + 1]):
            assert state is not None, f"step {step} is undefined, but it has a bound"
            assert step <= flowpipe.steps, "a state survives in a set that is said to be empty"
            point = [state[name] for name in flowpipe.variables]
            box = flowpipe.bounds[step].tolist()
            assert all(low <= x <= high for x, (low, high) in zip(point, box, strict=True)), (
                step,
                box,
            )
            assert any(_inside(bundle, point) for bundle in sets[step].bundles), (
                f"escaped at step {step}"
            )


def _inside(bundle, point):
    rows = zip(
        bundle.directions.tolist(), bundle.lower.tolist(), bundle.upper.tolist(), strict=True
    )
    return all(
        low <= sum(Fraction(a) * x for a, x in zip(row, point, strict=True) if a) <= high
        for row, low, high in rows
    )
