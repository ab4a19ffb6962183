"""The checked system as plain typed data: expressions, formulas and the tape."""
