"""Bounds of a function over a parallelotope: Bernstein, and branch and bound."""
