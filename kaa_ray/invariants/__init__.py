"""Proofs for all time: the search for a set that maps into itself, and its check."""
