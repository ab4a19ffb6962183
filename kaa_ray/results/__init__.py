"""What a user holds: flowpipes, verdicts and stored results."""
