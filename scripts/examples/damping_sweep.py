"""How much damping keeps a pendulum's second swing under 0.7 radians?

Run it with an output folder as its argument, or give it to scripts/submit.
"""

import json
import sys

import kaa_ray as kr

pendulum = kr.Model(
    name="damped-pendulum",
    ode={"angle": "speed", "speed": "-damping*speed - sin(angle)"},
    dt=0.1,
    integrator="rk4",
    steps=50,
    initial={"angle": (0.9, 1), "speed": (-0.05, 0.05)},
    constants={"damping": 0.2},
)
grid = {
    "model": pendulum,
    "spec": "always angle >= -0.7",
    "set.damping": [k / 20 for k in range(1, 9)],
}

# In a job, RAY_ADDRESS names the cluster. Elsewhere this starts a private Ray.
results = kr.sweep({"grid": grid}, out=sys.argv[1]).open()

for run in sorted(results.runs.to_pylist(), key=lambda run: run["margin"] or 0):
    if run["model"] == pendulum.name:
        print("damping", json.loads(run["set"]).get("damping", 0.2), "is", run["verdict"])
