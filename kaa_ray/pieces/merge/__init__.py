"""Covering many overlapping pieces with few."""
