"""The true flow of an ODE over one step, as another way to advance a bundle."""
