"""Checks a finished proof for all time again."""

from kaa_ray.errors import InputError
from kaa_ray.invariants.check import check_proof
from kaa_ray.numerics.interrupts import safe_interrupts
from kaa_ray.pieces.executor import InProcess
from kaa_ray.runs.compilation import load_kernels
from kaa_ray.runs.outcome import Outcome


@safe_interrupts()
def flaw_of(outcome: Outcome) -> str:
    """Empty if the proof holds."""
    summary = outcome.summary
    if summary.answer is None or (certificate := summary.answer.certificate) is None:
        raise InputError(
            f"run {summary.run[:8]} has no certificate. Only a safe verdict of "
            "'verify --forever' has one."
        )
    if summary.steps < certificate.step and summary.status != "empty":
        return f"the flowpipe ends before step {certificate.step}"
    load_kernels()
    return check_proof(outcome.model, certificate, outcome.rows(), InProcess()).flaw
