"""The XML of a Collada file: its links, and its tables of numbers."""

import re
from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError
from taichi_svo.formats.meshes.checks import truncated
from taichi_svo.formats.meshes.xml_text import local_name, not_xml
from taichi_svo.formats.numbers import parse_numbers, whole_numbers
from taichi_svo.formats.text import read_text


class Document:
    def __init__(self, path: Path) -> None:
        # The text is decoded by what its bytes show, whatever its declaration says.
        text = re.sub(r"\A\s*<\?xml[^>]*>", "", read_text(path)).rstrip("\0")
        if re.search("[\udc80-\udcff]", text):
            text = text.encode(errors="surrogateescape").decode("latin-1")
        try:
            self.path, self.root = path, fromstring(text)
        except ParseError as error:
            raise not_xml(path, error) from None
        # Exporters often give one id to elements of several kinds.
        self._by_id: dict[tuple[str, str], Element] = {}
        for element in self.root.iter():
            element.tag = local_name(element.tag)
            self._by_id.setdefault((element.tag, element.get("id", "")), element)
        if self.root.tag != "COLLADA":
            raise InputError(f"{path}: is XML, but no Collada. Check its extension.")
        self._tables: dict[Element, Array] = {}

    def find(self, link: str | None, *tags: str) -> Element | None:
        name = (link or "").strip().removeprefix("#")
        keys = ((tag, spelling) for tag in tags for spelling in (name, unquote(name)) if name)
        return next((self._by_id[key] for key in keys if key in self._by_id), None)

    def linked(self, link: str | None, *tags: str) -> Element:
        if (found := self.find(link, *tags)) is None:
            raise InputError(
                f"{self.path}: the {tags[0]} {(link or '')[:100]!r} is not in this file. "
                "Export the model whole."
            )
        return found

    def numbers(self, element: Element | None, count: int | None = None) -> Array:
        text = "" if element is None else element.text or ""
        # Some exporters write their locale's decimal comma. Only white space separates numbers.
        values = parse_numbers(self.path, text.replace(",", "."))
        if element is not None and count not in (None, len(values)):
            raise truncated(self.path, f"<{element.tag}> needs {count} numbers")
        return values

    def indices(self, element: Element | None) -> Array:
        return whole_numbers(self.path, self.numbers(element), "an index").astype(np.int64)

    def count(self, element: Element, key: str, default: int) -> int:
        text = element.get(key, str(default)).strip()
        if not re.fullmatch("[0-9]{1,9}", text):
            raise truncated(self.path, f"<{element.tag}> has {key}={text[:20]!r}")
        return int(text)

    def table(self, link: str | None, width: int) -> Array:
        """Return the first ``width`` columns of the ``<source>`` that a link names."""
        source = self.linked(link, "source")
        if source not in self._tables:
            self._tables[source] = self._rows(source, width)
        if self._tables[source].shape[1] < width:
            raise truncated(self.path, f"the source {source.get('id')} has too few columns")
        return self._tables[source][:, :width]

    def _rows(self, source: Element, width: int) -> Array:
        values, offset, stride = source.find("float_array"), 0, width
        if (accessor := source.find("technique_common/accessor")) is not None:
            offset, stride = self.count(accessor, "offset", 0), self.count(accessor, "stride", 1)
            if values is None:
                values = self.find(accessor.get("source"), "float_array")
        numbers, stride = self.numbers(values)[offset:], max(stride, 1)
        return numbers[: len(numbers) // stride * stride].reshape(-1, stride)


def input_source(parent: Element | None, semantic: str) -> str | None:
    found = None if parent is None else parent.find(f"input[@semantic='{semantic}']")
    return None if found is None else found.get("source")
