"""What an output was made from, so that a batch can tell whether it is up to date.

The record is an extended attribute of the main file. It thus changes no byte, adds no file, and
goes away with its output. Where there are no such attributes, a batch writes a hidden file.
"""

import json
import os
import sys
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

_FORMAT, _VERSION = "taichi-svo provenance", 1
_ATTRIBUTE = "user.taichi-svo"


@dataclass
class Provenance:
    options: dict[str, Any]  # These differ from their defaults.
    inputs: dict[str, int | None]  # The bytes of each file, by its path from the model's folder.
    sizes: dict[str, int] = field(default_factory=dict)  # The bytes of each output, by its ending.

    def encode(self) -> bytes:
        return json.dumps({"format": _FORMAT, "version": _VERSION, **asdict(self)}).encode()

    def attach_to(self, file: Path) -> bool:
        """Store the record as an attribute of a file; return whether the file system took it."""
        with suppress(OSError):
            if sys.platform == "linux":
                os.setxattr(file, _ATTRIBUTE, self.encode())
                return True
        return False

    @classmethod
    def of(cls, output: Path) -> "Provenance | None":
        """Read an output's record, or return None if it has none that can be read."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            fields = json.loads(_stored(output))
            if (fields["format"], fields["version"]) == (_FORMAT, _VERSION):
                return cls(*(dict(fields[name]) for name in ("options", "inputs", "sizes")))
        return None


def hidden_record(output: Path) -> Path:
    return output.with_name(f".{output.name}.provenance")


def _stored(output: Path) -> bytes:
    with suppress(OSError):
        if sys.platform == "linux":
            return os.getxattr(output, _ATTRIBUTE)
    return hidden_record(output).read_bytes() if hidden_record(output).is_file() else b""
