"""Polytopes, parallelotopes, bundles, their linear programs and volumes."""
