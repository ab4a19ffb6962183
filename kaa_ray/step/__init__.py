"""TransformBundle for one piece."""
