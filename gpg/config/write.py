"""YAML that any reader takes for the same numbers, and the JSON Schemas for editors."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema
from ruamel.yaml import YAML
from ruamel.yaml.representer import SafeRepresenter

from gpg.config.document import Origin, plain
from gpg.config.limits import FORMAT_VERSION
from gpg.config.load import Config
from gpg.config.resolve import tuned_mapping
from gpg.config.schedule import ScheduleFile
from gpg.config.sections import ConfigFile
from gpg.files import write_atomically
from gpg.protocol.experiment import Experiment


class _Representer(SafeRepresenter):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def exact_float(self, number: float) -> Any:
        # YAML 1.1 readers, PyYAML among them, take 1e-05 for text unless it has a point.
        text = repr(number)
        if "e" in text and "." not in text:
            text = text.replace("e", ".0e")
        text = text.replace("inf", ".inf").replace("nan", ".nan")
        return self.represent_scalar("tag:yaml.org,2002:float", text)

    def ordered_mapping(self, mapping: dict[str, Any]) -> Any:
        self.sort_base_mapping_type_on_output = False
        one_line = True if "op" in mapping else None
        return self.represent_mapping("tag:yaml.org,2002:map", mapping, flow_style=one_line)


_Representer.add_representer(float, _Representer.exact_float)
_Representer.add_representer(dict, _Representer.ordered_mapping)


def write_yaml(path: Path, mapping: Mapping[str, Any], comment: str = "") -> None:
    yaml = YAML(typ="safe")
    yaml.Representer = _Representer
    yaml.width = 1 << 20
    text = io.StringIO()
    text.writelines(f"# {line}".rstrip() + "\n" for line in comment.splitlines())
    yaml.dump(plain(mapping, Origin(str(path))), text)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, text.getvalue().encode())


def as_written(config: Config) -> dict[str, Any]:
    """The user's keys, after the present format version."""
    sections = {key: value for key, value in config.written.items() if key != "format_version"}
    return {"format_version": FORMAT_VERSION, **sections}


def tuned_config(config: Config, tuned: Experiment) -> dict[str, Any]:
    """The user's config, in their units, with the protocol settings and tables of `tuned`."""
    before = vars(config.experiment.protocol)
    changed = {name: value for name, value in vars(tuned.protocol).items() if value != before[name]}
    written = as_written(config)
    if changed:
        written["protocol"] = (written.get("protocol") or {}) | config.in_si("protocol", changed)
    written.pop("tuned", None)
    return written | ({"tuned": tuned_mapping(tuned.tuned)} if tuned.tuned else {})


class _SchemaGenerator(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        # Some defaults are held in a form that no file uses, such as a density matrix.
        if isinstance(schema.get("default"), tuple | list):
            return self.generate_inner(schema["schema"])
        return super().default_schema(schema)


def json_schema(kind: str) -> dict[str, Any]:
    """The schema of a "config" or of a "schedule"."""
    file = ScheduleFile if kind == "schedule" else ConfigFile
    schema = file.model_json_schema(schema_generator=_SchemaGenerator)
    for name, section in schema["$defs"].items():
        del section["title"]
        if name == "CodeSection":
            section["type"] = ["object", "array", "string"]
        elif "required" not in section:
            section["type"] = ["object", "null"]
    return {"$schema": _SchemaGenerator.schema_dialect, **schema, "title": f"gpgsim {kind}"}
