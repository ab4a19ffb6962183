"""The driver actor, optimisation tasks and sweeps, on Ray."""
