"""Helpers that the XML formats share."""

from pathlib import Path
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ErrorString

from taichi_svo.core.errors import InputError


def local_name(name: str) -> str:
    """Return the name of a tag or an attribute without its namespace."""
    return name.rpartition("}")[2]


def not_xml(path: Path, error: ParseError) -> InputError:
    line, column = error.position
    return InputError(
        f"{path}: is not valid XML at line {line}, column {column + 1}: "
        f"{ErrorString(error.code)}. Export it again."
    )
