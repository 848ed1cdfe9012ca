"""JSON Schemas of the two file formats, for editors."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from gpg.config.schedule import ScheduleFile
from gpg.config.sections import ConfigFile


class _Generator(GenerateJsonSchema):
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
    schema = file.model_json_schema(schema_generator=_Generator)
    for name, section in schema["$defs"].items():
        del section["title"]
        if name in ("CodeSection", "CodeSection"):
            section["type"] = ["object", "array", "string"]
        elif "required" not in section:
            section["type"] = ["object", "null"]
    return {"$schema": _Generator.schema_dialect, **schema, "title": f"gpgsim {kind}"}
