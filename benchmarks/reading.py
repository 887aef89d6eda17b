"""Read back what a command has written, in a process of its own.

The argument is a file of the command's JSON lines. Whatever differs from them ends in an error.
"""

import gzip
import json
import sys
from functools import partial
from typing import Any


def _read_vdb(path: str, stated: dict[str, Any]) -> dict[str, Any]:
    import pyopenvdb

    grid = pyopenvdb.readAll(path)[0][0]
    centre = tuple(cells // 2 for cells in stated["shape"])
    is_negative = grid.getConstAccessor().getValue(centre) < 0
    return {"voxels": grid.activeVoxelCount(), "has_inside": is_negative}


def _read_picture(path: str) -> dict[str, Any]:
    from PIL import Image

    with Image.open(path) as image:
        if image.getcolors(16):
            raise SystemExit(f"{path} shows nothing.")
        return {"width": image.width, "height": image.height}


def _read_nrrd(path: str) -> dict[str, Any]:
    """Count the labelled cells straight from the stream, without the package's own reader."""
    import numpy as np

    with open(path, "rb") as file:
        while file.readline().strip():
            pass
        blocks = iter(partial(gzip.GzipFile(fileobj=file).read, 1 << 24), b"")
        return {"voxels": sum(int(np.count_nonzero(np.frombuffer(b, "<u2"))) for b in blocks)}


def _read_samples(path: str) -> dict[str, Any]:
    """No point may be further from the surface than from a sample of it."""
    import numpy as np

    with np.load(path) as file:
        counts = {kind: len(file[f"{kind}_points"]) for kind in ("surface", "near", "uniform")}
        gaps = np.linalg.norm(file["uniform_points"][:20, None] - file["surface_points"], axis=2)
        if not np.allclose(gaps.min(axis=1), np.abs(file["uniform_distances"][:20]), atol=0.03):
            raise SystemExit(f"{path} has distances that do not fit its points.")
    return counts


def _read(path: str, stated: dict[str, Any]) -> dict[str, Any]:
    if path.endswith(".vdb"):
        return _read_vdb(path, stated)
    if "near" in stated:
        return _read_samples(path)
    if path.endswith(".nrrd"):
        return _read_nrrd(path)
    if path.endswith(".png"):
        return _read_picture(path)
    import taichi_svo

    facts = taichi_svo.info(path, verify=True)
    return {name: facts[name] for name in ("voxels", "triangles") if facts.get(name) is not None}


def main() -> None:
    found: dict[str, Any] = {}
    with open(sys.argv[1]) as lines:
        for stated in map(json.loads, lines):
            for path in stated["outputs"]:
                found = _read(path, stated)
                if any(stated.get(name, value) != value for name, value in found.items()):
                    raise SystemExit(f"{path} holds {found}, but the command said {stated}.")
    print(json.dumps(found))


if __name__ == "__main__":
    main()
