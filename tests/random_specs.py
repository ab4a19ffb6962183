"""Seeded random specs, each with its text and a plain recursive reading of it."""

from oracle import RELATIONS, evaluate

TEMPORAL = ("always", "eventually", "until")


class Formula:
    def __init__(self, rng, atoms, depth, tick=1, temporal=("always", *TEMPORAL)):
        self.tick = tick
        self.op = rng.choice(["not", "and", "or", *temporal]) if depth else "atom"
        self.parts = [
            Formula(rng, atoms, rng.randrange(depth), tick, temporal)
            for _ in range({"atom": 0, "and": 2, "or": 2, "until": 2}.get(self.op, 1))
        ]
        first, word, self.window = rng.randint(0, 1), self.op, (0, 0)
        if self.op in TEMPORAL:
            self.window = rng.choice([None, (first, first + rng.randint(0, 1))])
            word += "[{},{}]".format(*self.window) if self.window else ""
        self.inner = max((part.reach for part in self.parts), default=0)
        self.reach = self.inner + (self.window[1] if self.window else 0)
        if self.op == "atom":
            self.left, self.right = rng.choice(atoms)
            self.relation = rng.choice(list(RELATIONS))
            self.text = f"{self.left} {self.relation} {self.right}"
        elif len(self.parts) == 1:
            self.text = f"{word} ({self.parts[0].text})"
        else:
            self.text = f"({self.parts[0].text}) {word} ({self.parts[1].text})"

    @property
    def has_untimed_atom(self):
        inside = any(part.has_untimed_atom for part in self.parts)
        return self.op == "atom" or (self.op not in TEMPORAL and inside)

    def truth(self, states, steps, now=0, room=0, time=None):
        """1, 0, or 1/2 where the trajectory ends too soon to tell. Each comparison must hold with
        ``room`` to spare."""
        if self.op == "atom":
            if now >= len(states) or states[now] is None:
                return 0.5
            gap = evaluate(
                self.left, {"t": now * self.tick if time is None else time} | states[now]
            )
            gap -= evaluate(self.right, {})
            return int(RELATIONS[self.relation](gap, room if ">" in self.relation else -room))

        def at(part, step):
            spare = -room if self.op == "not" else room
            return self.parts[part].truth(states, steps, step, spare, time)

        first, last = self.window or (0, steps - self.inner - now)
        span = range(now + first, now + last + 1)
        if self.op == "until":
            return max(min([at(1, k), *(at(0, j) for j in range(now, k))]) for k in span)
        values = [at(part, k) for part in range(len(self.parts)) for k in span]
        if self.op == "not":
            return 1 - values[0]
        return min(values) if self.op in ("and", "always") else max(values)


class Invariant:
    """``always p``, where p has no temporal operator."""

    has_untimed_atom = False

    def __init__(self, rng, atoms, depth, tick=1):
        self.condition = Formula(rng, atoms, rng.randint(0, depth), tick, temporal=())
        self.text = f"always ({self.condition.text})"

    def truth(self, states, steps, room=0):
        """Over all the states that there are."""
        return min([1, *(self.condition.truth(states, steps, k, room) for k in range(len(states)))])
