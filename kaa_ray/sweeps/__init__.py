"""Sweep files, their books and their batches. Nothing here needs Ray."""
