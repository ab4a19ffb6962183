"""The answer to a spec."""

import logging
from typing import Any

from kaa_ray.results.flowpipe import Flowpipe
from kaa_ray.results.keywords import with_keywords
from kaa_ray.results.notebook import facts_as_html
from kaa_ray.runs.recheck import flaw_of
from kaa_ray.specs.wording import understood


class Verdict:
    """``verdict`` is "safe" (with ``margin``), "unsafe" (with ``counterexample``) or "unknown"
    (with ``reason``). ``flowpipe`` is the union of the pieces that were used.

    ``understood`` is the spec with its grouping and its steps written out, and ``warnings`` say
    where a proof is weaker than it may look. If it speaks of all time, it is ``forever``: a safe
    one then has a ``certificate``, and an unknown one may be ``proved_until`` a step.
    """

    def __init__(self, flowpipe: Flowpipe) -> None:
        answer, system = flowpipe.outcome.summary.answer, flowpipe.model.system
        assert answer is not None and system.formula is not None
        self.flowpipe, self._answer = flowpipe, answer
        self.spec, self.verdict, self.warnings = answer.spec, answer.verdict, answer.warnings
        self.understood = answer.understood or understood(system.formula, system)
        self.margin, self.reason = answer.margin, answer.reason and with_keywords(answer.reason)
        self.counterexample, self.paving = answer.counterexample, answer.paving
        self.forever, self.certificate = bool(answer.forever), answer.certificate
        self.proved_until = answer.proved_until

    def __bool__(self) -> bool:
        """True only if safe, so that ``assert kr.verify(...)`` cannot pass by accident."""
        return self.verdict == "safe"

    def check(self) -> bool:
        """Check a proof for all time again, from the model, the flowpipe and the certificate.

        A flaw is logged as a warning.
        """
        if flaw := flaw_of(self.flowpipe.outcome):
            logging.getLogger("kaa_ray").warning(f"The certificate is rejected: {flaw}.")
        return not flaw

    def facts(self) -> list[tuple[str, str]]:
        """The (label, text) lines that ``kaa-ray verify`` prints."""
        return [*self._answer.facts(), *(("flagged", fault) for fault in self.flowpipe.faults)]

    def to_json(self) -> dict[str, Any]:
        """What ``kaa-ray verify --json`` prints."""
        return self.flowpipe.to_json()

    def plot(self, x: str | None = None, y: str | None = None, ax: Any = None) -> Any:
        """The paving if there is one; else the flowpipe, the unsafe region and the
        counterexample.

        ``x``, ``y`` and ``ax`` are as for ``Flowpipe.plot``, but the default is to show what the
        spec limits, on new Axes.
        """
        from kaa_ray.report.verdicts import plot_verdict

        return plot_verdict(self.flowpipe.outcome, x, y, ax)

    def __repr__(self) -> str:
        flag = ", flagged: see flowpipe.faults" * bool(self.flowpipe.faults)
        return f"<Verdict on {self.spec!r}: {self.verdict}{flag}>"

    def _repr_html_(self) -> str:
        model = self.flowpipe.model
        notes = *self.warnings, model.discretisation
        return facts_as_html([("model", model.name), *self.facts()], *notes)
