"""The route reference and the library's users rely on these docstrings, so none may be missing."""

import ast
import dataclasses
import importlib
import inspect
import pkgutil
import textwrap
from itertools import pairwise
from typing import get_args, get_type_hints

import msgspec

import decastore
from decastore_protocol import api
from decastore_protocol.formats import registry
from decastore_protocol.net.transport import Call


def parsed(source_of):
    return ast.parse(textwrap.dedent(inspect.getsource(source_of)))


def documented_names(body):
    """The names in a class or module body whose assignment is directly followed by a string."""
    names = set()
    for statement, following in pairwise(body):
        match statement, following:
            case (
                ast.AnnAssign(target=ast.Name(name)) | ast.Assign(targets=[ast.Name(name)]),
                ast.Expr(ast.Constant(str(text))),
            ) if text.strip():
                names.add(name)
    return names


def is_result_type(kind):
    return inspect.isclass(kind) and (
        dataclasses.is_dataclass(kind) or issubclass(kind, msgspec.Struct)
    )


def public_result_types():
    """The exported records, and every record that their fields can hold."""
    found, pending = set(), [getattr(decastore, name) for name in decastore.__all__]
    while pending:
        kind = pending.pop()
        pending += get_args(kind)
        if is_result_type(kind) and kind not in found:
            found.add(kind)
            pending += get_type_hints(kind).values()
            pending += filter(inspect.get_annotations, kind.__bases__)
    return found


def test_every_public_result_type_and_field_has_a_docstring():
    kinds, missing = public_result_types(), []
    assert {"PutResult", "Flow", "LastRun"} <= {kind.__name__ for kind in kinds}
    for kind in kinds:
        [definition] = parsed(kind).body
        if not ast.get_docstring(definition):
            missing.append(kind.__name__)
        # Inherited fields are checked in the base class, which is among them too.
        assert all(base in kinds or not inspect.get_annotations(base) for base in kind.__bases__)
        fields = inspect.get_annotations(kind).keys() - documented_names(definition.body)
        missing += [f"{kind.__name__}.{field}" for field in fields]
    assert sorted(missing) == []


def test_every_call_and_path_has_a_docstring():
    names = [f"{api.__name__}.{each.name}" for each in pkgutil.iter_modules(api.__path__)]
    routes, documented = {}, set()
    for module in [*map(importlib.import_module, names), registry]:
        in_module = documented_names(parsed(module).body)
        for name, value in vars(module).items():
            if isinstance(value, Call) or name.endswith("_PATH"):
                routes[value] = f"{module.__name__}.{name}"
                if name in in_module:
                    documented.add(value)
    assert "/v1/shards/write" in routes
    assert sorted(routes[route] for route in routes.keys() - documented) == []
