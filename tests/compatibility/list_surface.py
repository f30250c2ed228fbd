"""Prints, as a JSON list, the public surface of whichever release of decastore Python imports."""

import importlib
import inspect
import json
import pkgutil

import click
import msgspec

import decastore
import decastore_protocol
from decastore_cli.main import decastore as root_command

STABLE_CODING_NAMES = {
    "codes": "ProductCode",
    "coloring": "Coloring",
    "graphs": "Graph",
    "errors": "InvalidCode",
    "deca": "deca",
    "design": "design_coloring",
    "ensembles": "singleton_diversity rho_u eta_min_inequality transfer_cost ensemble_size "
    "sample_colorings",
    "stopping.exact": "count_stopping_sets",
    "stopping.closed_forms": "closed_form",
    "stopping.partitions": "count_special_partitions x y",
    "stopping.patterns": "explain",
    "channels.rates": "Channel simulate exact_for_whole_colors",
    "channels.bounds": "union_bound union_bound_by_color best_rate best_epsilon",
    "planning.durability": "Site",
    "planning.ranking": "advise",
}


def of_callable(name, function):
    for index, parameter in enumerate(inspect.signature(function).parameters.values()):
        positional = parameter.kind is not parameter.KEYWORD_ONLY
        yield f"{name}({parameter.name}{f' at {index}' if positional else ''})"


def of_value(name, value):
    yield name
    if inspect.isfunction(value):
        yield from of_callable(name, value)
    elif inspect.isclass(value):
        fields = getattr(value, "__dataclass_fields__", ())
        for member in {*dir(value), *fields}:
            if member == "__init__" or not member.startswith("_"):
                yield from of_value(f"{name}.{member}", getattr(value, member, None))


def of_library():
    for name in decastore.__all__:
        yield from of_value(f"decastore.{name}", getattr(decastore, name))
    for module_name, names in STABLE_CODING_NAMES.items():
        module = importlib.import_module(f"decastore_coding.{module_name}")
        for name in names.split():
            yield from of_value(f"{module.__name__}.{name}", getattr(module, name))


def of_command(name, command):
    for parameter in command.params:
        yield from (f"{name} {flag}" for flag in parameter.opts)
    if isinstance(command, click.Group):
        context = click.Context(command)
        for each in command.list_commands(context):
            yield from of_command(f"{name} {each}", command.get_command(context, each))


def of_routes():
    """With the whole schema of each message, since a released reader refuses any addition."""
    for found in pkgutil.walk_packages(decastore_protocol.__path__, "decastore_protocol."):
        for call in vars(importlib.import_module(found.name)).values():
            if type(call).__name__ == "Call":
                shapes = (shape(msgspec.inspect.type_info(k)) for k in (call.question, call.answer))
                yield f"{call.path} {call.needs.name} {list(shapes)}"


def shape(info):
    """A type's structure on the wire, without the names of its classes."""
    if isinstance(info, msgspec.inspect.StructType):
        return [(field.encode_name, field.required, shape(field.type)) for field in info.fields]
    if isinstance(info, msgspec.inspect.Type):
        return type(info).__name__, [shape(part) for part in msgspec.structs.astuple(info)]
    return [shape(part) for part in info] if isinstance(info, tuple) else info


print(json.dumps([*of_library(), *of_command("decastore", root_command), *of_routes()]))
