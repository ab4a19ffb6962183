"""Specs on flowpipes, counterexamples and refinement by splitting."""
