"""Proofs for all time."""

from argparse import Namespace

from cutting import HARD
from measure import duration, kaa_ray, one_core, print_table

INVARIANTS = {
    "henon": "abs(x) <= 1.35",
    HARD / "vanderpol-pushed.toml": "y <= 3",
    "motor": "w <= 1.3",
    "thermostat": "T <= 21.5",
    "laub-loomis": "x4 <= 4.6",
    HARD / "relay.toml": "x <= 1.5",
    HARD / "forced-well.toml": "x <= 2",
    HARD / "vanderpol-filtered.toml": "y <= 3.2",
    HARD / "rossler-long.toml": "x <= 15",
    "sir": "i <= 0.8",
}


def proofs(options: Namespace) -> None:
    def row(model: object) -> list[object]:
        with one_core():
            found = kaa_ray(
                "verify", model, "--forever", "--spec", f"always {INVARIANTS[model]}", "--json"
            )
        answer, certificate = found.answer, found.answer.get("certificate")
        size = (certificate["step"], len(certificate["bundles"])) if certificate else ("", "")
        return [
            answer["model"],
            f"`{INVARIANTS[model]}`",
            answer["verdict"],
            *size,
            duration(found.seconds),
        ]

    header = ["model", "always", "verdict", "first steps", "bundles", "computation"]
    print_table(header, map(row, INVARIANTS))
