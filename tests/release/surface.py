"""Describes what a release offers as facts, one to a line. A later release may add facts, and must keep them all."""

import dataclasses
import importlib
import inspect
from importlib.metadata import entry_points

import click
import msgspec
from prometheus_client.parser import text_string_to_metric_families

PUBLIC_NAMES = {
    "edgesteer_controller.api": None,  # all that it exports
    "edgesteer_controller.budget": None,
    "edgesteer_controller.simulation.frontier": ["hindsight"],
    "edgesteer_controller.simulation.runner": ["simulate"],
    "edgesteer_controller.simulation.scenario_file": ["load_scenario"],
}


def commands():
    for entry in entry_points(group="edgesteer.commands"):
        name, parameters = f"edgesteer {entry.name}", entry.load().params
        arguments = [each for each in parameters if isinstance(each, click.Argument)]
        options = [each for each in parameters if isinstance(each, click.Option)]
        yield name
        yield f"{name} needs {sum(each.required for each in parameters)} parameters"
        for index, argument in enumerate(arguments):
            yield from _parameter(f"{name} argument {index + 1}", argument)
        for option in options:
            for flag in (*option.opts, *option.secondary_opts):
                yield from _parameter(f"{name} {flag}", option)


def _parameter(name, parameter):
    yield f"{name} takes {'no' if getattr(parameter, 'is_flag', False) else 'a'} value"
    if not parameter.required:
        yield f"{name} is optional"
    if parameter.multiple or parameter.nargs == -1:
        yield f"{name} can be repeated"
    if parameter.envvar:
        yield f"{name} is read from {parameter.envvar}"
    for choice in getattr(parameter.type, "choices", ()):
        yield f"{name} can be {choice}"


def settings(kinds):
    for name, kind in kinds.items():
        yield from _keys(name, msgspec.inspect.type_info(kind))


def _keys(path, kind):
    match kind:
        case msgspec.inspect.StructType():
            for field in kind.fields:
                yield f"{path}.{field.encode_name}"
                if not field.required:
                    yield f"{path}.{field.encode_name} is optional"
                yield from _keys(f"{path}.{field.encode_name}", field.type)
        case msgspec.inspect.UnionType():
            for each in kind.types:
                yield from _keys(path, each)
        case msgspec.inspect.DictType():
            yield from _keys(f"{path}.NAME", kind.value_type)
        case msgspec.inspect.ListType():
            yield from _keys(f"{path}[]", kind.item_type)
        case msgspec.inspect.Metadata():
            yield from _keys(path, kind.type)


def python_names():
    for module_name, names in PUBLIC_NAMES.items():
        module = importlib.import_module(module_name)
        for name in names or module.__all__:
            yield from _python_name(f"{module_name}.{name}", getattr(module, name))


def _python_name(name, thing):
    yield name
    if not inspect.isclass(thing):
        yield from _signature(name, thing)
    elif issubclass(thing, Exception):
        yield from (f"{name} is caught as {base.__name__}" for base in thing.__mro__[1:-2])
    elif not issubclass(thing, msgspec.Struct):
        yield from _signature(name, thing)
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        for member in {*fields, *vars(thing)}:
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isfunction(method := getattr(thing, member, None)):
                    yield from _signature(f"{name}.{member}", method)


def _signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    yield f"{name} needs ({', '.join(each.name for each in named if each.default is each.empty)})"
    for index, each in enumerate(parameters):
        yield f"{name} takes {each.name}" if each in named else f"{name} takes any {each.kind.description}"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {each.name} in place {index + 1}"
        if isinstance(each.default, str | int | float | None):
            yield f"{name} takes {each.name} = {each.default!r} by default"


def routes(openapi):
    """From a controller's /openapi.json."""
    for path, methods in openapi["paths"].items():
        for method, route in methods.items():
            name = f"{method.upper()} {path}"
            for parameter in route.get("parameters", ()):
                yield f"{name} takes ?{parameter['name']}"
            needed = sorted(each["name"] for each in route.get("parameters", ()) if each["required"])
            if body := route.get("requestBody"):
                schema = _resolved(openapi, body["content"]["application/json"]["schema"])
                needed += sorted(schema.get("required", ()))
                yield from _fields(openapi, f"{name} takes body", schema)
            yield f"{name} needs ({', '.join(needed)})"
            yield from (f"{name} can answer {status}" for status in route["responses"])
            if answer := route["responses"]["200"]["content"].get("application/json"):
                yield from _fields(openapi, f"{name} gives body", answer["schema"])


def _resolved(openapi, schema):
    return openapi["components"]["schemas"][schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema


def _fields(openapi, path, schema):
    schema = _resolved(openapi, schema)
    if schema.get("type") not in (None, "null", "object", "array"):
        yield f"{path}: {schema['type']}"
    for value in schema.get("enum", ()):
        yield f"{path} can be {value}"
    for each in schema.get("anyOf", ()):
        yield from _fields(openapi, path, each)
    for key, each in schema.get("properties", {}).items():
        yield from _fields(openapi, f"{path}.{key}", each)
    if "items" in schema:
        yield from _fields(openapi, f"{path}[]", schema["items"])
    if isinstance(each := schema.get("additionalProperties"), dict):
        yield from _fields(openapi, f"{path}.NAME", each)


def metrics(source, page):
    """From a /metrics page."""
    for family in text_string_to_metric_families(page):
        if family.name.startswith("edgesteer"):
            yield f"{source} {family.name} is a {family.type}"
            for sample in family.samples:
                yield from (f"{source} {sample.name} has the label {label}" for label in sample.labels)
