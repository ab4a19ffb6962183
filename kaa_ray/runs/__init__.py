"""Settings, the one loop over pieces, its policies, and the summary."""
