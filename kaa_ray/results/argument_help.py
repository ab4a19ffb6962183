"""What ``help()`` says of the arguments that ``reach``, ``verify`` and ``sweep`` share."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_WIDTH = 92
_HELP = {
    "model": "A Model, a bundled model's name, or the path of a .toml or .sil file.",
    "source": 'A sweep file, or a mapping with its keys "grid" and "case", in which a model may be '
    "a Model.",
    "spec": 'Such as "always y <= 2.75". Default: the model\'s own.',
    "forever": 'Prove "always p" at every step without end. Default: up to the horizon only.',
    "pave": "Divide the initial set and the parameters into safe, unsafe and undecided parts. "
    "Default: one verdict for the whole set.",
    "undecided": "Pave until this share of the volume is undecided. Default: 0.05.",
    "templates": "How the parallelotopes are aimed: Dynamic(pca, linear), Static(), Random(count) "
    "or your own TemplateStrategy. Default: Automatic(), with pieces cut and merged as needed.",
    "method": '"tight", with our refinements, or "paper", as published. Default: "tight".',
    "optimizer": 'How a function is bounded over a parallelotope: "auto", "bernstein" or '
    '"branch-and-bound". Default: "auto".',
    "transform": '"afo" bounds each direction on every parallelotope, and "ofo" on its own only. '
    'Default: "afo", or what a .sil file says.',
    "precision": "Subdivide to within this share of a function's range. Default: 0.002 for the "
    '"auto" optimizer, and otherwise 1e-6.',
    "max_boxes": 'The most boxes for one bound. Default: 32 for the "auto" optimizer, and '
    "otherwise 400.",
    "steps": "The horizon. Default: the model's own.",
    "integrator": 'For an ODE: "validated" bounds its true solutions, and "euler" and "rk4" those '
    "of a discretisation. Default: the model's own.",
    "scale": "Scale the initial states about their centre, after ``set``. Default: 1.",
    "set": 'Other values for constants, ranges, dt or duration, as in {"mu": 2, "x": (0, 0.1)}. '
    "Default: none.",
    "split": "Cut the initial set into this many pieces. Default: 1.",
    "tolerance": "Refine until the widths are provably within 1 + tolerance of the true ones. "
    "Default: refine within a budget of work, while the gap is above 0.08.",
    "time_limit": "Seconds after which refining stops. Default: none for reach, and 60 for verify.",
    "max_pieces": "The most pieces at any step; 1 forbids cutting. Default: 4,096 for reach, and "
    "100,000 for verify.",
    "ray": '"off" for this process, "local" for a private Ray, or a cluster: "auto" or '
    '"HOST:PORT". Default: RAY_ADDRESS if it is set, and otherwise "off", or "local" for sweep.',
    "grain": 'On Ray, "auto" batches the optimisations by cost, and "pair" makes a task of each. '
    'Default: "auto".',
    "workers": "The most CPUs to use on Ray. Default: all.",
    "out": "A results folder, or a URI such as s3://bucket/prefix. A stored run is reused, and one "
    "that was cut off is resumed. Default, except for sweep, which needs it: store nothing.",
    "progress": "Called with one tuple (done, total, label) as the work goes on. Default: none.",
}


def with_argument_help(function: Function) -> Function:
    """The function, with a paragraph on each of its arguments after its docstring."""
    paragraphs = (
        textwrap.fill(f"{name}: {_HELP[name]}", _WIDTH, subsequent_indent="    ")
        for name in inspect.signature(function).parameters
    )
    arguments = textwrap.indent("\n".join(paragraphs), "    ")
    function.__doc__ = f"{inspect.getdoc(function)}\n\nArgs:\n{arguments}"
    return function
