"""The Arrow schema, atomic writes and reading back."""
