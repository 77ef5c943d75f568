"""Lists the public surface as names. surface.json holds those of release 17feb6d."""

import re

import typer


def commands_and_flags(command, path=()):
    if hasattr(command, "commands"):
        context = typer.Context(command)
        for name in command.list_commands(context):
            yield from commands_and_flags(command.resolve_command(context, [name])[1], (*path, name))
    yield " ".join(path)
    for parameter in command.params:
        yield from (" ".join([*path, flag]) for flag in parameter.opts if flag.startswith("-"))


def routes(openapi):
    for path, methods in openapi["paths"].items():
        for method, route in methods.items():
            yield f"{method} {path}"
            yield from (f"{method} {path} {each['name']}" for each in route.get("parameters", ()))
            for part, body in (("takes", route.get("requestBody")), ("gives", route["responses"].get("200"))):
                schema = (body or {}).get("content", {}).get("application/json", {}).get("schema", {})
                yield from (f"{method} {path} {part} {key}" for key in keys(schema, openapi["components"]["schemas"]))


def keys(schema, definitions, prefix=""):
    """Dotted, through every array, mapping and choice."""
    if not isinstance(schema, dict):
        return
    inner = [definitions[schema["$ref"].rsplit("/")[-1]]] if "$ref" in schema else []
    inner += [
        *schema.get("anyOf", ()),
        *schema.get("oneOf", ()),
        schema.get("items"),
        schema.get("additionalProperties"),
    ]
    for each in inner:
        yield from keys(each, definitions, prefix)
    for name, each in schema.get("properties", {}).items():
        yield prefix + name
        yield from keys(each, definitions, f"{prefix}{name}.")


def metrics(text):
    return re.findall(r"(?m)^# TYPE (tunegate_\w+ \w+)", text)


async def surface(cli, web, site, case):
    """`web` is a client of the daemon; `site` and `case` are the files' schemas."""
    found = {
        "commands": commands_and_flags(typer.main.get_command(cli)),
        "routes": routes((await web.get("/openapi.json")).json()),
        "metrics": metrics((await web.get("/metrics")).text),
    }
    for name, schema in (("site keys", site.model_json_schema()), ("case keys", case.model_json_schema())):
        found[name] = keys(schema, schema["$defs"])
    return {kind: sorted(set(names)) for kind, names in found.items()}
