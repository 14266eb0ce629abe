"""Describes what a release offers as facts, one to a line. A later release may add facts, and must keep them all."""

import dataclasses
import importlib
import inspect
import re
from importlib.metadata import entry_points

import click
import msgspec.inspect
from prometheus_client.parser import text_string_to_metric_families

PUBLIC_NAMES = {
    "edgesteer_controller.api": None,  # all that it exports
    "edgesteer_controller.budget": None,
    "edgesteer_controller.simulation.frontier": ["hindsight"],
    "edgesteer_controller.simulation.runner": ["simulate"],
    "edgesteer_controller.simulation.scenario_file": ["load_scenario"],
}


def dropped(pinned, facts):
    """The pinned facts that no longer hold. What a caller must give, `needs (...)`, may shrink but not grow."""
    needs = dict(filter(None, map(_needs, facts)))

    def asks_no_more(fact):
        name, needed = _needs(fact) or (None, None)
        return name in needs and needs[name] <= needed

    return sorted(fact for fact in set(pinned) - set(facts) if not asks_no_more(fact))


def _needs(fact):
    match = re.fullmatch(r"(.*) needs \((.*)\)", fact)
    return match and (match[1], set(filter(None, match[2].split(", "))))


def commands():
    for entry in entry_points(group="edgesteer.commands"):
        name, parameters = f"edgesteer {entry.name}", entry.load().params
        arguments = [each for each in parameters if isinstance(each, click.Argument)]
        spellings = {f"argument {index + 1}": each for index, each in enumerate(arguments)}
        for option in (each for each in parameters if isinstance(each, click.Option)):
            spellings |= dict.fromkeys((*option.opts, *option.secondary_opts), option)
        yield f"{name} needs ({', '.join(spelling for spelling, each in spellings.items() if each.required)})"
        for spelling, parameter in spellings.items():
            yield from _parameter(f"{name} {spelling}", parameter)


def _parameter(name, parameter):
    yield f"{name} takes {'no' if getattr(parameter, 'is_flag', False) else 'a'} value"
    if parameter.multiple or parameter.nargs == -1:
        yield f"{name} can be repeated"
    for choice in getattr(parameter.type, "choices", ()):
        yield f"{name} can be {choice}"


def settings(kinds):
    for name, kind in kinds.items():
        yield from _keys(name, msgspec.inspect.type_info(kind))


def _keys(path, kind):
    match kind:
        case msgspec.inspect.StructType():
            yield f"{path} needs ({', '.join(field.encode_name for field in kind.fields if field.required)})"
            for field in kind.fields:
                yield f"{path}.{field.encode_name}"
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
    public = [each for each in parameters if each.name != "self" and not each.name.startswith("_")]
    named = [each for each in public if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    yield f"{name} needs ({', '.join(each.name for each in named if each.default is each.empty)})"
    for index, each in enumerate(named):
        yield f"{name} takes {each.name}"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {each.name} in place {index + 1}"
        if ".api." in name and isinstance(each.default, str | int | float | None):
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


def shape(path, document):
    """The keys of a JSON document, and the kind of each value that is not null."""
    if isinstance(document, dict):
        for key, value in document.items():
            yield from shape(f"{path}.{key}", value)
    elif isinstance(document, list):
        for value in document:
            yield from shape(f"{path}[]", value)
    elif document is not None:
        yield f"{path}: { {bool: 'boolean', str: 'string'}.get(type(document), 'number') }"


def missing(old, new, path=""):
    """Where `new` lacks or changes something of `old`."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [at for key in old for at in missing(old[key], new.get(key, "nothing"), f"{path}.{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [at for index, each in enumerate(old) for at in missing(each, new[index], f"{path}[{index}]")]
    return [] if old == new else [f"{path}: {old!r} became {new!r}"]
