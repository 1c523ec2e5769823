"""Checks flowgrant against Dynatrace's own files, and prints each fault.

usage: openapi.py DATA EXCHANGES FLOWGRANT

DATA holds the two OpenAPI files and some .pol files. EXCHANGES holds the calls that the stand-in recorded.
"""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jsonschema  # type: ignore[import-untyped]
import yaml  # type: ignore[import-untyped]

# The operations that the adapter and the tenant fixture use. Fewer would mean that some went unchecked.
OPERATIONS = 33


@dataclass
class Api:
    prefix: str
    document: Any

    def operation(self, method: str, path: str) -> tuple[str, Any] | None:
        """A fixed segment beats a parameter, as in /policies/aggregate."""
        for template in sorted(self.document["paths"], key=lambda template: template.count("{")):
            operation = self.document["paths"][template].get(method.lower())
            if operation and re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", self.prefix + template), path):
                return f"{method} {template}", operation
        return None

    def faults(self, value: Any, schema: Any) -> Iterator[str]:
        validator = jsonschema.Draft4Validator({**schema, "components": self.document["components"]})
        for error in validator.iter_errors(value):
            yield f"{re.sub(r'[0-9]+', 'N', error.json_path)}: {error.message[:200]}"

    def body_faults(self, body: Any, described: Any) -> Iterator[str]:
        schema = described.get("content", {}).get("application/json", {}).get("schema")
        if schema is not None:
            yield from self.faults(body, schema)

    def request_faults(self, request: Any, operation: Any) -> Iterator[str]:
        scopes = set(operation.get("x-token-scopes", [])) - set(request["scopes"].split())
        yield from (f"the token lacks the scope {scope}" for scope in scopes)
        known = {it["name"]: it for it in operation.get("parameters", []) if it["in"] == "query"}
        given = {re.sub(r"^(metadata|parameters)\[.+\]$", "query-params", name): it for name, it in request["query"]}
        yield from (f"unknown parameter {name}" for name in given if name not in known)
        yield from (
            f"missing parameter {name}" for name, it in known.items() if it.get("required") and name not in given
        )
        for name in given.keys() & known.keys():
            if known[name]["schema"].get("type") in ("boolean", "integer"):
                yield from self.faults(yaml.safe_load(given[name]), known[name]["schema"])
        if "requestBody" in operation:
            yield from self.body_faults(request["body"], operation["requestBody"])
            schema = operation["requestBody"]["content"]["application/json"]["schema"]
            if "$ref" in schema:
                fields = self.document["components"]["schemas"][schema["$ref"].split("/")[-1]]["properties"]
                yield from (f"unknown field {name}" for name in request["body"] if name not in fields)
        elif request["body"] is not None:
            yield "it takes no body"

    def reply_faults(self, status: int, body: Any, operation: Any) -> Iterator[str]:
        described = operation["responses"].get(str(status)) or operation["responses"].get(f"{status // 100}XX")
        if described is not None:
            yield from self.body_faults(body, described)
        elif status < 400:
            yield f"undocumented status {status}"


def with_nulls(node: Any) -> Any:
    """Turns OpenAPI's `nullable` into JSON Schema."""
    if isinstance(node, list):
        return [with_nulls(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: with_nulls(value) for key, value in node.items()}
    return {"anyOf": [{"type": "null"}, node]} if node.get("nullable") is True else node


def exchange_faults(data: Path, exchanges: Path) -> Iterator[str]:
    account = json.loads((data / "account-management.openapi.json").read_text())
    # Replies recorded from a real account leave it out when it is not set, and so does the stand-in.
    account["components"]["schemas"]["Binding"]["required"].remove("boundaries")
    automation = yaml.safe_load((data / "automation.openapi.yaml").read_text())
    apis = [Api("", with_nulls(account)), Api("/platform/automation/v1", with_nulls(automation))]
    lines, seen = set(exchanges.read_text().splitlines()), set()
    for request, reply in map(json.loads, lines):
        api = apis[request["path"].startswith(apis[1].prefix)]
        found = api.operation(request["method"], request["path"])
        if found is None:
            yield f"{request['method']} {request['path']} is not in the API"
            continue
        name, operation = found
        seen.add(name)
        yield from (f"{name}, request: {fault}" for fault in api.request_faults(request, operation))
        yield from (f"{name}, reply: {fault}" for fault in api.reply_faults(request["status"], reply, operation))
    print(f"checked {len(lines)} exchanges of {len(seen)} operations")
    if len(seen) < OPERATIONS:
        yield f"expected {OPERATIONS} operations, and saw only {sorted(seen)}"


def policy_faults(data: Path, flowgrant: str) -> Iterator[str]:
    engine = (Path(__file__).parents[1] / "examples/dynatrace/engine.yaml").read_text()
    files = sorted(data.glob("*.pol"))
    for file in files:
        block = {"statements": re.sub(r"\$\{bindParam:[^}]+\}", "value", file.read_text())}
        role = {
            "apiVersion": "flowgrant.dev/v1alpha1",
            "kind": "Role",
            "metadata": {"name": "pasted", "namespace": "payments"},
            "spec": {"engineRef": {"name": "dynatrace"}, "dynatrace": block},
        }
        command = [flowgrant, "validate", "-f", "-", "-o", "json"]
        manifests = f"{engine}---\n{json.dumps(role)}"
        result = subprocess.run(command, input=manifests, capture_output=True, text=True, check=False)
        for found in json.loads(result.stdout)["diagnostics"]:
            # A warning would mean that our table of permissions lacks something that Dynatrace's samples use.
            yield f"{file.name}: {found['message']}"
    print(f"checked {len(files)} policy files")
    if not files:
        yield f"{data} has no .pol file"


def main() -> int:
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    data, exchanges, flowgrant = sys.argv[1:]
    faults = sorted({*exchange_faults(Path(data), Path(exchanges)), *policy_faults(Path(data), flowgrant)})
    print(*faults, f"{len(faults)} faults", sep="\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
