"""From a document to the system that it states, with every entry checked."""

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.model.expression import number, symbol
from kaa_ray.model.system import System
from kaa_ray.readers import regions
from kaa_ray.readers.document import Document, check_placement
from kaa_ray.readers.dynamics import check_dynamics, declare, step_map
from kaa_ray.readers.parser import normal_name
from kaa_ray.readers.scope import Scope, entry, is_name
from kaa_ray.readers.timing import horizon_of, read_timing, with_windows


def checked_system(document: Document) -> tuple[System, Scope]:
    """The system, and the scope in which further text about it is read."""
    check_placement(document)
    check_dynamics(document)
    states = (*document.ode, *document.next)
    parameters = tuple(filter(is_name, document.parameters))
    variables, inputs = states + parameters, tuple(filter(is_name, document.inputs))
    limits.check(
        "the number of variables, parameters and inputs",
        len(variables) + len(inputs),
        limits.DIMENSION,
        "Reduce the model.",
    )
    scope = declare(document)
    timing = read_timing(scope, document)
    laws, field = step_map(scope, document, timing)
    initial = regions.read_region(scope, "initial", document.initial, states).times(
        regions.read_region(scope, "parameters", document.parameters, parameters)
    )
    input_set = regions.read_region(scope, "inputs", document.inputs, inputs)
    assumptions = regions.read_assumptions(scope, document.assume, variables)
    start = initial.where(assumptions.constraints)
    with entry("", "assume"):
        if start.outer.is_empty:
            raise InputError("the initial set is empty under these assumptions. Relax one.")
    with entry("", "templates"):
        templates = tuple(
            regions.read_template(scope, row, variables, len(states)) for row in document.templates
        )
    paved_inputs = _paved_inputs(document, inputs)
    formula = None
    if document.spec is not None:
        with entry("", "spec"):
            formula = with_windows(
                scope.formula(document.spec, variables), document.spec, timing, document
            )
    system = System(
        variables=variables,
        parameters=parameters,
        inputs=inputs,
        laws=(*laws, *map(symbol, parameters)),
        tick=timing.tick,
        steps=horizon_of(timing, document),
        initial=initial.outer,
        start=start,
        input_set=input_set,
        assumptions=assumptions,
        templates=templates,
        paved_inputs=paved_inputs,
        formula=formula,
        field=None if field is None else (*field, *[number(0)] * len(parameters)),
        end=timing.end,
        window_unit=timing.window_unit,
    )
    return system, scope


def _paved_inputs(document: Document, inputs: tuple[str, ...]) -> tuple[str, ...]:
    names = tuple(map(normal_name, document.pave))
    with entry("", "pave"):
        for name in names:
            if name not in inputs:
                raise InputError(f"'{shorten(name)}' is not an input. {suggest(name, inputs)}")
    return names
