"""Writes a JSON Schema for each CRD that `flowgrant crds -o json` prints, named as kubeconform looks them up.

usage: schemas.py FOLDER
"""

import json
import sys
from pathlib import Path
from typing import Any


def strict(schema: dict[str, Any]) -> dict[str, Any]:
    """Refuses unknown fields, as the API server does, and drops the keywords that only Kubernetes knows."""
    result = {name: value for name, value in schema.items() if not name.startswith("x-kubernetes-")}
    if result.get("format") in ("int32", "int64"):
        del result["format"]
    if "items" in schema:
        result["items"] = strict(schema["items"])
    if "properties" in schema:
        result["properties"] = {name: strict(field) for name, field in schema["properties"].items()}
        result["additionalProperties"] = False
    return result


for crd in json.load(sys.stdin)["items"]:
    group, kind, (version,) = crd["spec"]["group"], crd["spec"]["names"]["kind"], crd["spec"]["versions"]
    schema = strict({"$schema": "http://json-schema.org/draft-07/schema#"} | version["schema"]["openAPIV3Schema"])
    schema["required"] = ["apiVersion", "kind", "metadata", "spec"]
    schema["properties"] |= {
        "apiVersion": {"const": f"{group}/{version['name']}"},
        "kind": {"const": kind},
        "metadata": {"type": "object"},
        "status": {"type": "object", "description": "Written by the operator."},
    }
    path = Path(sys.argv[1], group, f"{kind.lower()}_{version['name']}.json")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(schema, indent=2) + "\n")
