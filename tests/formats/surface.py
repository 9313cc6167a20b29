"""What programs can be written against: names, arguments, flags, routes and keys."""

import inspect

import typer
from pydantic import BaseModel

import fedsitl
from fedsitl.data.settings import FitSettings
from fedsitl.data.site import SiteFile
from fedsitl.data.specs import MeasurementsSpec, PatientsSpec
from fedsitl.node.settings import NodeSettings
from fedsitl_cli.main import app
from fedsitl_target.client import Client


def commands(group=None, words="fedsitl"):
    for name, command in (group or typer.main.get_command(app)).commands.items():
        line = f"{words} {name}"
        yield from commands(command, line) if hasattr(command, "commands") else [(line, command)]


def public_surface(*documents):
    """One line for each promise. `documents` are the nodes' OpenAPI descriptions."""
    things = {name: getattr(fedsitl, name) for name in fedsitl.__all__}
    things |= {"Client": Client, "model.fit_path": fedsitl.model.fit_path}
    things |= {
        m.__name__: m for m in (SiteFile, PatientsSpec, MeasurementsSpec, FitSettings, NodeSettings)
    }
    lines = {line for name, thing in things.items() for line in _python(name, thing)}
    for name, command in commands():
        lines |= {name, *(f"{name} {o}" for p in command.params for o in p.opts if o[0] == "-")}
    for document in documents:
        node = document["info"]["title"].split()[1]
        for path, operations in document["paths"].items():
            for method, operation in operations.items():
                route = f"{node} {method.upper()} {path}"
                lines |= {route, *(f"{route} {p['name']}" for p in operation.get("parameters", ()))}
    return sorted(lines)


def _python(name, thing):
    yield name
    if not inspect.isclass(thing):
        for place, parameter in enumerate(inspect.signature(thing).parameters.values()):
            by_place = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            yield f"{name}({place if by_place else '*'}: {parameter.name})"
        return
    if issubclass(thing, BaseModel):
        yield from (f"{name}.{field}" for field in thing.model_fields)
    if name not in (*fedsitl.__all__, "Client"):
        return
    for owner in (base for base in thing.__mro__ if base.__module__.startswith("fedsitl")):
        for member in (m for m in vars(owner) if not m.startswith(("_", "model_"))):
            value = getattr(thing, member)
            yield from (
                _python(f"{name}.{member}", value) if callable(value) else [f"{name}.{member}"]
            )
