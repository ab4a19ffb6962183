"""Specs on validated models speak of every real time."""

import random
from collections import Counter

import numpy as np
import pytest

import kaa_ray as kr

END, GRID = 8, 1_000  # the duration, and the oracle's samples in each unit of time
TIMES = np.arange(END * GRID + 1) / GRID
SIGNALS = {"x": np.sin(TIMES), "y": np.cos(TIMES), "x*y + t/8": np.sin(2 * TIMES) / 2 + TIMES / 8}


def circle(**time):
    return kr.Model(
        ode={"x": "y", "y": "-x"}, initial={"x": 0, "y": 1}, **time or {"duration": END}
    )


def drawn(rng, depth):
    """A spec's text, and its margin at each of the times at which its windows fit."""
    if not depth:
        signal, limit = rng.choice(list(SIGNALS)), round(rng.uniform(-1, 1), 2)
        return f"{signal} >= {limit}", SIGNALS[signal] - limit
    (a, first), (b, second) = drawn(rng, depth - 1), drawn(rng, rng.randrange(depth))
    op, size = (
        rng.choice(["not", "or", "always", "eventually", "until"]),
        min(len(first), len(second)),
    )
    if op in ("not", "or"):
        return (
            (f"not ({a})", -first)
            if op == "not"
            else (f"({a}) or ({b})", np.maximum(first[:size], second[:size]))
        )
    start = rng.choice([0, 250, rng.randrange(1_000)])
    window = rng.choice([None, (start, start + rng.choice([0, 1, 500, rng.randrange(1_500)]))])
    word, size = (
        op + (f"[{window[0] / GRID},{window[1] / GRID}]" if window else ""),
        size if op == "until" else len(first),
    )
    margins = []
    for now in range(size - (window[1] if window else 0)):
        low, high = (now + window[0], now + window[1] + 1) if window else (now, size)
        if op == "until":
            held = np.minimum.accumulate(np.concatenate([[np.inf], first[now : high - 1]]))
            margins.append(np.minimum(second[low:high], held[low - now :]).max())
        else:
            margins.append(first[low:high].min() if op == "always" else first[low:high].max())
    return (f"({a}) {word} ({b})" if op == "until" else f"{word} ({a})"), np.array(margins)


def test_random_specs_agree_with_a_finely_sampled_reading():
    counts = Counter()
    for seed in range(30):
        rng = random.Random(seed)
        text, (true, *_) = drawn(rng, 1 + seed % 2)
        verdict = kr.verify(circle(duration=END, dt=rng.choice([0.3, 1, 2.5])), text)
        counts[verdict.verdict] += 1
        if abs(true) > 0.03:
            assert verdict.verdict == ("safe" if true > 0 else "unsafe"), text
        assert not verdict or true - 0.03 <= verdict.margin <= true + 0.003, text
    assert min(counts["safe"], counts["unsafe"]) > 7


@pytest.mark.parametrize(
    ("time", "spec", "verdict"),
    [
        ({"duration": 4, "dt": 0.5}, "always[1,2] x >= 0.8", "safe"),
        ({"steps": 8, "dt": 0.5, "integrator": "validated"}, "always[1,2] x >= 0.8", "unsafe"),
        ({"steps": 8, "dt": 0.5, "integrator": "validated"}, "always[2,4] x >= 0.8", "safe"),
        ({"duration": 4, "dt": 0.01, "integrator": "rk4"}, "always[1,2] x >= 0.8", "safe"),
        ({"duration": 3.1, "dt": 1}, "always x >= 0", "safe"),
        ({"duration": 3.2, "dt": 1}, "always x >= 0", "unsafe"),
        ({"duration": "2*pi"}, "always x + y <= 1.4143 and eventually[4,5] x <= -0.999", "safe"),
    ],
)
def test_windows_are_in_time_with_a_duration_and_otherwise_in_steps(time, spec, verdict):
    assert kr.verify(circle(**time), spec).verdict == verdict


def test_the_spec_is_read_back_in_time_and_steps_keep_the_windows_in_time():
    assert kr.verify(circle(), "always x <= 2").understood == "always[0,8] (x <= 2)"
    assert kr.verify(circle(), "always[1,2] x >= 0.8", steps=30).flowpipe.steps == 30
