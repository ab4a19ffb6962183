"""Temporal logic on bundles and on trajectories, and counterexamples."""
