"""Cells of the initial set, the pieces that come from them, and their unions."""
