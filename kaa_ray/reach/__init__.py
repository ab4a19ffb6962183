"""TransformBundle, the step loop and its state, and the flowpipe."""
