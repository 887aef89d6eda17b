"""Read a .vdb with OpenVDB itself, in the system's Python: Debian's python3-openvdb."""

import functools
import pickle
import subprocess

from support.requirements import absent

_PYTHON = "/usr/bin/python3"
_PROGRAM = """
import pickle, sys
import pyopenvdb
points, found = pickle.load(sys.stdin.buffer), {}
grids = pyopenvdb.readAll(sys.argv[1])[0]
for grid in grids:
    reader, to_index = grid.getConstAccessor(), grid.transform.worldToIndex
    indices = [to_index(point) for point in points]
    probes = [reader.probeValue(tuple(map(round, index))) for index in indices]
    found[grid.name] = {
        "class": grid.gridClass,
        "background": grid.background,
        "voxel_size": grid.transform.voxelSize()[0],
        "active_count": grid.activeVoxelCount(),
        "stated": tuple(grid["file_" + key] for key in ("bbox_min", "bbox_max", "voxel_count")),
        "off_centre": max(abs(value - round(value)) for index in indices for value in index),
        "values": [value for value, _ in probes],
        "active": [is_active for _, is_active in probes],
    }
for copy in sys.argv[2:]:
    pyopenvdb.write(copy, grids)
pickle.dump(found, sys.stdout.buffer)
"""


@functools.cache
def _is_installed():
    try:
        return not subprocess.run(
            [_PYTHON, "-I", "-c", "import pyopenvdb"], capture_output=True
        ).returncode
    except OSError:
        return False


def read_vdb(path, points, copy=None):
    """By name, the facts of each grid, with its values at these voxel centres in the world."""
    if not _is_installed():
        absent("openvdb", "the system's Python has no pyopenvdb")
    given = pickle.dumps(list(map(tuple, points.tolist())))
    result = subprocess.run(
        [_PYTHON, "-I", "-c", _PROGRAM, path, *filter(None, [copy])],
        input=given,
        capture_output=True,
    )
    assert not result.returncode and not result.stderr, result.stderr.decode()
    return pickle.loads(result.stdout)
