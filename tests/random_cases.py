"""Seeded random runs: a model, options and perhaps a spec, with the features that each uses."""

import random
import re
from dataclasses import dataclass
from functools import cached_property

import random_models
from oracle import Oracle, evaluate, trajectories
from random_specs import Formula, Invariant

import kaa_ray as kr

STRATEGIES = (
    {},
    {},
    {"pca": 2, "linear": 1},
    {"static": True},
    {"random": 2, "seed": 3},
    {"random_diagonal": 2, "seed": 3},
)
CHOICES = {
    "method": ("tight", "paper"),
    "optimizer": ("auto", "bernstein", "branch-and-bound"),
    "transform": ("afo", "ofo"),
}


def _options(rng, entries):
    options = dict(rng.choice(STRATEGIES))
    options |= {key: rng.choice(words) for key, words in CHOICES.items() if rng.random() < 0.5}
    if options.get("optimizer") != "bernstein":
        options |= {"precision": 1e-3} if rng.random() < 0.3 else {}
        subdivides = "precision" in options or options.get("optimizer") == "branch-and-bound"
        options |= {"max_boxes": 4} if subdivides or rng.random() < 0.2 else {}
    changes = {"k": 0.5} if "constants" in entries else {}
    changes |= {"p": (0.5, "sqrt(0.3)")} if "parameters" in entries else {}
    changes |= {"dt": 0.125} if "ode" in entries else {}
    extras = {"steps": rng.choice([4, 9]), "scale": rng.choice([1.5, 2]), "set": changes}
    extras |= {"split": 3, "time_limit": 1000}
    options |= {key: value for key, value in extras.items() if value and rng.random() < 0.25}
    task = rng.choice(["reach", "tolerance", "verify", "pave", "pave"])
    most = 3 if "max_boxes" in options else rng.choice([3, 8, 16])
    options |= {"max_pieces": most} if task != "reach" or rng.random() < 0.95 else {}
    options |= {"tolerance": rng.choice([0.001, 0.1])} if task == "tolerance" else {}
    options |= {"pave": True} if task == "pave" else {}
    options |= {"undecided": 0.3} if task == "pave" and rng.random() < 0.4 else {}
    return options, task in ("verify", "pave")


def _atoms(rng, model, paths):
    """Limits that trajectories just miss, just pass, or meet exactly."""
    tick = Oracle(model).tick
    seen = [
        state | {"t": step * tick}
        for states in paths
        for step, state in enumerate(states)
        if state and max(map(abs, state.values())) < 1e6
    ]
    atoms, last = [], model.variables[-1]
    switching = rng.choice([f"where({last} >= 0.5, x, -x)", "x + sign(x)", "x - t"])
    for form in ("x", "x^2 + x", f"x - 0.5*{last}", switching):
        values = [evaluate(form, state) for state in seen] or [0]
        value = rng.choice([min(values), max(values), rng.choice(values)])
        near = f"{float(value) + rng.choice([-1, 1]) * rng.choice([1e-7, 0.05]):.9f}"
        atoms.append((form, str(value) if len(str(value)) < 12 and rng.random() < 0.6 else near))
    # Exactly the ends of x, where they are irrational.
    if ends := re.search(r'x = \["(-?[\d.]+) - ([\d.e-]+)\*sqrt', model.to_toml()):
        atoms += [(f"(x - {ends[1]})^2 - 2*{ends[2]}^2", "0")] * 2
    return atoms


@dataclass
class Case:
    seed: int

    def __post_init__(self):
        self.rng = random.Random(self.seed)
        self.entries = random_models.entries(self.rng, self.rng.choice(random_models.KINDS))
        self.entries = random_models.rounded(random.Random(f"round {self.seed}"), self.entries)
        self.entries = random_models.linearised(random.Random(f"affine {self.seed}"), self.entries)
        self.options, self.has_spec = _options(self.rng, self.entries)
        self.spec_is_in_model = self.has_spec and self.rng.random() < 0.4
        self.is_stored = self.rng.random() < 0.15
        # Its shape is drawn now, and its comparisons once there are trajectories to aim them at.
        self._spec_seed = self.rng.random()
        self.entries, self.options = random_models.in_continuous_time(
            random.Random(f"flow {self.seed}"), self.entries, self.options
        )
        given = self.entries | self.options
        self.is_validated = given.get("integrator") == "validated" or "duration" in given
        may_last = self.has_spec and not {"pave", "split"} & self.options.keys()
        if may_last and random.Random(f"forever {self.seed}").random() < 0.4:
            self.options |= {"forever": True, "time_limit": 0.5}

    @cached_property
    def model(self):
        """As it is run."""
        changes = {key: self.options.get(key) for key in ("steps", "scale", "set", "integrator")}
        return kr.Model(**self.entries).with_changes(**changes)

    @cached_property
    def paths(self):
        steps = 40 if "forever" in self.options else None
        count, steps = (4, None) if self.is_validated else (12, steps)  # Their oracle is slow.
        return list(trajectories(self.model, count, steps, seed=self.seed))

    def _formula(self, atoms, tick=1):
        rng = random.Random(self._spec_seed)
        # test_dense_specs.py has the other operators at every real time.
        kind = Invariant if "forever" in self.options or self.is_validated else Formula
        return kind(rng, [atoms[k % len(atoms)] for k in range(15)], 2, tick)

    @cached_property
    def formula(self):
        return self._formula(_atoms(self.rng, self.model, self.paths), Oracle(self.model).tick)

    def run(self, **placement):
        """A Verdict if the case has a spec, and otherwise a Flowpipe."""
        options = dict(self.options)
        if "pca" in options:
            options["templates"] = kr.Dynamic(options.pop("pca"), options.pop("linear"))
        elif options.pop("static", False):
            options["templates"] = kr.Static()
        elif "seed" in options:
            diagonal = "random_diagonal" in options
            count = options.pop("random_diagonal" if diagonal else "random")
            options["templates"] = kr.Random(count, diagonal, options.pop("seed"))
        if not self.has_spec:
            return kr.reach(kr.Model(**self.entries), **options, **placement)
        spec = {"spec": self.formula.text}
        own, given = (spec, {}) if self.spec_is_in_model else ({}, spec)
        return kr.verify(kr.Model(**self.entries, **own), **given, **options, **placement)

    @cached_property
    def features(self):
        """Read off the model, the options and the spec themselves."""
        entries = self.entries
        found = {f"key {key}" for key, value in entries.items() if value is not None}
        found |= {f"integrator {entries['integrator']}"} if entries.get("integrator") else set()
        found |= {"integrator validated"} if self.is_validated else set()
        found |= {"sampled"} if "next" in entries and "ode" in entries else set()
        found |= {f"option {key}" for key in self.options}
        found |= {f"{key} {self.options[key]}" for key in CHOICES if key in self.options}
        laws = " ".join((entries.get("next", {}) | entries.get("ode", {})).values())
        found |= {f"function {name}" for name in re.findall(r"(\w+)\(", laws)}
        found |= {f"word {word}" for word in re.findall(r"\b(?:t|if|and|or|not)\b|==", laws)}
        found |= {f"operator {sign}" for sign in "+-*/^" if sign in laws}
        if self.has_spec:
            found.add("key spec" if self.spec_is_in_model else "option spec")
            words = re.findall(r"[a-z]{2,}|[<>]=?|\[", self._formula([("x", "0")]).text)
            found |= {f"spec {word}" for word in words}
        for table in ("initial", "parameters", "inputs"):
            for key, ends in entries.get(table, {}).items():
                found |= {f"irrational {table}"} if re.search("sqrt|pi", str(ends)) else set()
                found |= {f"{'round' if '^' in key else 'oblique'} {table}"} if key[1:] else set()
                found |= {f"flat {table}"} if ends[0] == ends[1] else set()
        for text in entries.get("assume", ()):
            found.add("weak assumption" if "=" in text else "strict assumption")
        return found | ({"stored"} if self.is_stored else set())
