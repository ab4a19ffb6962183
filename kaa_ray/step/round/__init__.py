"""The carried polynomial of a model whose initial set or inputs are balls or ellipsoids."""
