"""Simulation, rigorous replay and inner bounds."""
