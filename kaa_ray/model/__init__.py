"""The model, its expressions, and the TOML and SIL readers."""
