"""Lists all that the product offers, as sorted lines.

`python -m tests.support.surface > tests/releases/surface.txt` records a release. It keeps only the
lines whose names the user docs show, since nothing else is promised.
"""

import ast
import inspect
import json
import re
import tempfile
import warnings
from pathlib import Path
from typing import is_typeddict

import typer

import dereverb
import dereverb_client
from dereverb.cli import app
from dereverb.server.settings import Settings
from dereverb_client.cli import _parser
from tests.support.audio.sounds import ROOT, room, wav_bytes
from tests.support.server import Server, control


def library():
    for package in dereverb, dereverb_client:
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            yield from _arguments(path, value)
            if inspect.isclass(value):
                yield from (f"{path} is a {base.__name__}" for base in _public_bases(value))
                yield from _members(path, value)
    for name, field in dereverb.Options.model_fields.items():
        yield f"option {name} defaults to {field.default}"
    schema = dereverb.Options.model_json_schema()["properties"]["method"]
    yield from (f"method {name}" for name in schema["anyOf"][0]["enum"])
    yield from (f"Stream().{name}" for name in vars(dereverb.Stream(16000, 2)) if name[0] != "_")


def adapters():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from dereverb.livekit import Dereverb
        from dereverb.pipecat import DereverbFilter
    for kind in Dereverb, DereverbFilter:
        path = f"{kind.__module__}.{kind.__name__}"
        yield from (f"{path} is a {base.__name__}" for base in _public_bases(kind))
        yield from _arguments(path, kind)
        yield from _members(path, kind)


def _public_bases(kind):
    return [base for base in kind.__mro__[1:-1] if not base.__name__.startswith("_")]


def _members(path, kind):
    for base in kind.__mro__:
        if base.__module__.startswith("dereverb"):
            for name in {*vars(base), *getattr(base, "__dataclass_fields__", ())}:
                if not name.startswith(("_", "model_")):
                    yield from _arguments(f"{path}.{name}", getattr(kind, name, None))


def _arguments(path, value):
    """A new argument that is required changes the line that counts them."""
    yield path
    if not callable(value) or value is dereverb.Options or is_typeddict(value):
        return
    parameters = inspect.signature(value).parameters.values()
    required = [p for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    yield f"{path} requires {len(required)}"
    for position, each in enumerate(parameters):
        place = position if each.kind == each.POSITIONAL_OR_KEYWORD else each.kind.name.lower()
        yield f"{path} takes {each.name} at {place}"


def commands():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        yield f"dereverb {name}".strip()
        flags = [flag for each in command.params for flag in each.opts if flag.startswith("-")]
        yield from (" ".join(f"dereverb {name} {flag}".split()) for flag in flags)
    yield from (
        f"dereverb-client {flag}" for flag in re.findall(r"--[\w-]+", _parser().format_usage())
    )
    yield from (f"setting DEREVERB_{name.upper()}" for name in Settings.model_fields)


def constants():
    """Yields the packages' strings that could be a code or a variable's name."""
    for package in dereverb, dereverb_client:
        for path in Path(package.__file__).parent.rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Constant) and str(node.value).isidentifier():
                    yield f"{package.__name__} has the name {node.value}"


def service(server):
    for path, operations in server.request("GET", "/openapi.json").json()["paths"].items():
        for verb, operation in operations.items():
            route = f"{verb.upper()} {path}"
            yield from (f"{route} takes {each['name']}" for each in operation.get("parameters", ()))
            for status, response in operation["responses"].items():
                yield f"{route} answers {status}"
                yield from (f"{route} gives {name}" for name in response.get("headers", ()))
                if status != "200":
                    named = re.findall(r"\w+_\w+|unauthorized|draining", response["description"])
                    yield from (f"{code} is a {status}" for code in named)
    for path in "/", "/docs":
        yield f"GET {path} answers {server.request('GET', path).status_code}"
    for format in "wav", "flac":
        reply = server.upload(wav_bytes(room(0.1)), format=format)
        yield f"format={format} gives {reply.headers['content-type']}"
    yield from (f"a problem has {name}" for name in server.upload(b"").json())
    for line in server.request("GET", "/metrics").text.splitlines():
        if not line.startswith("#"):
            yield f"metric {line.rpartition(' ')[0]}"


def messages(server):
    replies = [
        server.stream([b"\0", control("Finalize"), control("Configure", strength=9), "not JSON"])
    ]
    for kind in "KeepAlive", "Finalize", "Reset":
        replies.append(server.stream([control(kind)]))
        yield f"{kind} is answered by {replies[-1].kinds[1:]}, then close {replies[-1].close_code}"
    for encoding in "linear16", "linear24", "linear32", "float32":
        opened = server.stream([], encoding=encoding, output_encoding=encoding)
        yield f"encoding={encoding} closes with {opened.close_code}"
    with server.connect() as socket:
        socket.recv()
        server.process.terminate()
        yield from (f"message Draining has {name}" for name in json.loads(socket.recv(20)))
    for event in (event for each in replies for event in each.events):
        yield from (f"message {event['type']} has {name}" for name in event)


def surface():
    with tempfile.TemporaryDirectory() as folder, Server(workers=1, cwd=folder) as server:
        return sorted(
            {
                *library(),
                *adapters(),
                *commands(),
                *constants(),
                *service(server),
                *messages(server),
            }
        )


def documented(lines, root):
    """Returns the lines whose names are all in the user docs."""
    pages = [root / "README.md", *root.glob("docs/guides/*.md"), *root.glob("docs/reference/*.md")]
    shown = set(re.findall(r"\w+", " ".join(page.read_text() for page in pages)))
    codes = (root / "docs/reference/codes.md").read_text()

    def is_documented(line):
        subject, *rest = line.split()
        if " has the name " in line:
            name = rest[-1]
            is_code = subject == "dereverb" and "_" in name and f"`{name}`" in codes
            return is_code or (name.startswith("DEREVERB_") and name in shown)
        if not re.match(r"dereverb\w*\.|Stream\(\)", subject):
            return True
        names = re.findall(r"\w+", subject) + (rest[1:2] if rest[:1] == ["takes"] else [])
        return shown.issuperset(names)

    return filter(is_documented, lines)


if __name__ == "__main__":
    print("\n".join(documented(surface(), ROOT)))
