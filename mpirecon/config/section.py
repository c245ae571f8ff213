"""The base class of the parameter sections."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator

from mpirecon.config.values import Parser


def parameter(default: Any, parser: Parser, description: str, symbol: str = "") -> Any:
    """Define a field with its parser, its line in the manual and its symbol in the paper."""
    info = Field(default, description=description, title=symbol)
    info.metadata.append(parser)
    return info


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def parser(cls, name: str) -> Parser:
        return cls.model_fields[name].metadata[0]

    @field_validator("*", mode="plain")
    @classmethod
    def _parse(cls, value: Any, info: ValidationInfo) -> Any:
        return cls.parser(str(info.field_name))(value)
