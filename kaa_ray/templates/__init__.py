"""Strategies that choose the directions of a bundle."""
