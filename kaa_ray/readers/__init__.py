"""From TOML, SIL and sympy to a checked model."""
