"""Models from Python functions and from python-control, by calling them with symbols."""
