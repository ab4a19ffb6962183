"""What differs between a fixed split, a tolerance, a proof and a paving."""
