"""Steps that need less than the whole of TransformBundle."""
