"""Shapes that many kernels share.

An annotation such as ``Annotated[Floats, "m n"]`` names the axes of an array. Throughout, n is
the number of state variables, m the number of a bundle's directions, and q the number of a
polynomial's variables. An axis called ``end`` is indexed by LOWER and UPPER.
"""

from typing import Annotated

from kaa_ray.numerics.jit import Floats, Ints

LOWER, UPPER = range(2)

Interval = tuple[float, float]  # (lower, upper)
Intervals = Annotated[Floats, "interval end"]
Vector = Annotated[Floats, "n"]
Square = Annotated[Floats, "n n"]
Directions = Annotated[Floats, "m n"]
Offsets = Annotated[Floats, "m"]  # a lower, or an upper, bound for each direction
Templates = Annotated[Ints, "template n"]  # the directions that form each parallelotope
