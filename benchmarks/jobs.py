"""What the benchmark runs in child processes. Each imports only what it needs, and prints JSON."""

import json
import mmap
import os
import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable
from importlib import import_module
from typing import Any


def subdivide(source: str, split: str, target: str) -> dict[str, Any]:
    import numpy as np
    import trimesh

    mesh: Any = trimesh.load_mesh(source, process=False)
    for _ in range({"1": 0, "4": 2}.get(split, 3)):
        mesh = mesh.subdivide()
    if split == "24":  # each edge in three: two points on it, and one in each face
        ends, count = mesh.vertices[mesh.edges_unique], len(mesh.vertices)
        thirds = (2 * ends + ends[:, ::-1]).reshape(-1, 3) / 3
        backward = mesh.edges_unique[mesh.faces_unique_edges, 0] != mesh.faces
        near, far = (count + 2 * mesh.faces_unique_edges + side for side in (backward, ~backward))
        centres = np.repeat(count + len(thirds) + np.arange(len(near))[:, None], 3, axis=1)
        before = np.roll(far, 1, axis=1)
        fans = [(mesh.faces, near, before), (near, centres, before), (near, far, centres)]
        faces = np.stack([np.stack(fan, axis=2) for fan in fans], axis=2).reshape(-1, 3)
        vertices = np.vstack([mesh.vertices, thirds, mesh.triangles_center])
        mesh = trimesh.Trimesh(vertices, faces, process=False)
    mesh.export(target, **({"include_normals": False} if target.endswith(".obj") else {}))
    return {}


def small_models(folder: str, count: str) -> dict[str, Any]:
    """Lumpy, stretched and turned balls of 5,120 triangles, as binary PLY files."""
    import numpy as np
    import trimesh

    rng, ball = np.random.default_rng(0), trimesh.creation.icosphere(4)
    for number in range(int(count)):
        lumps = np.sin(ball.vertices @ rng.normal(0, 3, (3, 5)) + rng.uniform(0, 6, 5)).mean(axis=1)
        points = ball.vertices * (1 + 0.4 * lumps[:, None]) * rng.uniform(0.5, 1, 3)
        turned = points @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
        trimesh.Trimesh(turned, ball.faces, process=False).export(f"{folder}/{number:04}.ply")
    return {}


def assembly(path: str, count: str) -> dict[str, Any]:
    """Write balls of 5,120 triangles as the objects of an OBJ. Most of them overlap others."""
    import numpy as np
    import trimesh

    rng, scene = np.random.default_rng(0), trimesh.Scene()
    for number in range(int(count)):
        ball = trimesh.creation.icosphere(4, rng.uniform(0.5, 1.2))
        scene.add_geometry(ball.apply_translation(rng.uniform(0, 10, 3)), geom_name=f"ball{number}")
    scene.export(path)  # type: ignore[no-untyped-call]
    return {}


def turned(source: str, target: str) -> dict[str, Any]:
    import trimesh

    mesh: Any = trimesh.load_mesh(source)
    mesh.vertices = mesh.vertices[:, [1, 2, 0]] * 0.8
    mesh.export(target)
    return {}


def mask(path: str, size: str, arch: str, maker: str) -> dict[str, Any]:
    """Make a dense array of the centres inside a mesh, on the grid of a reference."""
    import numpy as np
    import trimesh

    mesh: Any = trimesh.load_mesh(path)
    spacing = 1.01 * mesh.extents.max() / int(size)
    corner = mesh.bounds.mean(axis=0) - spacing * int(size) / 2
    if maker == "ours":
        import taichi_svo

        grid = taichi_svo.from_coords([[0, 0, 0]], int(size), origin=corner, voxel_size=spacing)
        options: Any = {"like": grid, "rule": "center", "geometry_only": True, "arch": arch}

        def make() -> Any:
            return taichi_svo.build((mesh.vertices, mesh.faces), **options).to_dense()
    else:
        import pyvista

        image = pyvista.ImageData(
            dimensions=[int(size)] * 3, spacing=[spacing] * 3, origin=corner + spacing / 2
        )
        surface = pyvista.PolyData.from_regular_faces(mesh.vertices, mesh.faces)

        def make() -> Any:
            return surface.voxelize_binary_mask(reference_volume=image)["mask"]

    voxels = int(np.count_nonzero(make()))
    return {"seconds": statistics.median(_seconds(make) for _ in range(5)), "voxels": voxels}


def near_points(path: str, splits: str, arch: str, maker: str) -> dict[str, Any]:
    """Time signed distances at 512,000 points near a mesh, and compare some with libigl's."""
    import igl
    import numpy as np
    import trimesh

    mesh: Any = trimesh.load_mesh(path)
    mesh.merge_vertices(merge_tex=True, merge_norm=True)
    rng, size = np.random.default_rng(0), mesh.extents.max()
    points = np.array(mesh.sample(512_000) + rng.normal(0, 0.01 * size, (512_000, 3)))
    vertices, faces = (
        igl.loop(np.array(mesh.vertices), np.array(mesh.faces), int(splits))
        if int(splits)
        else (np.array(mesh.vertices), np.array(mesh.faces))
    )

    def measure() -> Any:
        if maker == "ours":
            import taichi_svo

            return taichi_svo.signed_distance((vertices, faces), points, arch=arch).distance
        if maker == "meshlib":
            arrays, core = _meshlib()
            model, cloud = (
                arrays.meshFromFacesVerts(faces, vertices),
                arrays.pointCloudFromPoints(points),
            )
            return core.findSignedDistances(model, cloud.points).vec
        return import_module(maker).signed_distance_to_mesh(points, vertices, faces)[0]

    errors = np.array(measure())[:5000] - igl.signed_distance(points[:5000], vertices, faces)[0]
    if maker == "ours" and np.abs(errors).max() > 1e-5 * size:
        raise SystemExit("The distances differ from libigl's.")
    return {"seconds": statistics.median(_seconds(measure) for _ in range(3)), "faces": len(faces)}


def _meshlib() -> tuple[Any, Any]:
    return import_module("meshlib.mrmeshnumpy"), import_module("meshlib.mrmeshpy")


def grow_with_meshlib(path: str, voxel_size: str, offset: str) -> dict[str, Any]:
    """Time an offset with sharp edges, without reading or writing."""
    import trimesh

    (arrays, core), counts = _meshlib(), list[int]()
    mesh: Any = trimesh.load_mesh(path)
    mesh.merge_vertices(merge_tex=True, merge_norm=True)
    model, how = (
        arrays.meshFromFacesVerts(mesh.faces, mesh.vertices),
        core.GeneralOffsetParameters(),
    )
    how.voxelSize, how.mode = float(voxel_size), core.OffsetMode.Sharpening

    def grow() -> None:
        counts.append(core.generalOffsetMesh(model, float(offset), how).topology.numValidFaces())

    return {"seconds": statistics.median(_seconds(grow) for _ in range(3)), "triangles": counts[0]}


def sample_with_libigl(models: str, folder: str) -> dict[str, Any]:
    """Do what ``taichi-svo sample`` does by default, for closed meshes."""
    import igl
    import numpy as np
    import trimesh

    rng = np.random.default_rng(0)
    for name in sorted(os.listdir(models)):
        mesh: Any = trimesh.load_mesh(os.path.join(models, name))
        points, faces = mesh.sample(200_000, return_index=True)
        size, sigmas = mesh.extents.max(), np.resize([0.005, 0.05], (150_000, 1))
        near = points[50_000:] + size * sigmas * rng.normal(size=(150_000, 3))
        around = np.vstack(
            [near, mesh.bounds.mean(axis=0) + size * rng.uniform(-0.55, 0.55, (50_000, 3))]
        )
        distances = igl.signed_distance(around, np.array(mesh.vertices), np.array(mesh.faces))[0]
        arrays = points[:50_000], mesh.face_normals[faces[:50_000]], around, distances
        np.savez(os.path.join(folder, name), *(array.astype(np.float32) for array in arrays))
    return {}


def level_set_openvdb(path: str, size: str, band: str) -> dict[str, Any]:
    """For an OBJ of triangles. Only the one call is timed."""
    import numpy as np
    import pyopenvdb

    with open(path) as file:
        lines = [line.split() for line in file]
    points = np.array([words[1:4] for words in lines if words[:1] == ["v"]], np.float32)
    faces = np.array([words[1:4] for words in lines if words[:1] == ["f"]], np.int32) - 1
    transform = pyopenvdb.createLinearTransform(float(np.ptp(points, axis=0).max()) / int(size))
    started = time.perf_counter()
    grid = pyopenvdb.FloatGrid.createLevelSetFromPolygons(
        points, triangles=faces, transform=transform, halfWidth=float(band)
    )
    seconds, centre = time.perf_counter() - started, points.mean(axis=0).tolist()
    at_centre = grid.getConstAccessor().getValue(transform.worldToIndexCellCentered(centre))
    return {"seconds": seconds, "voxels": grid.activeVoxelCount(), "has_inside": at_centre < 0}


def write(path: str, size: str) -> dict[str, Any]:
    """Past the page cache where the system allows, as our large outputs go."""
    with mmap.mmap(-1, 8 << 20) as block:  # which is aligned to a page
        block.write(os.urandom(len(block)))
        started = time.perf_counter()
        file = os.open(path, os.O_WRONLY | os.O_CREAT | getattr(os, "O_DIRECT", 0))
        for _ in range(0, int(size), len(block)):
            os.write(file, block)
        os.close(file)
    return {"seconds": time.perf_counter() - started}


def _warm(voxelize: Callable[[int], int], size: str, runs: int) -> dict[str, Any]:
    voxelize(64)
    seconds = []
    for _ in range(runs):
        started = time.perf_counter()
        voxels = voxelize(int(size))
        seconds.append(time.perf_counter() - started)
    return {"seconds": statistics.median(seconds), "voxels": voxels}


def voxelize_ours(path: str, size: str, arch: str) -> dict[str, Any]:
    import trimesh

    import taichi_svo

    mesh = trimesh.load_mesh(path, process=False)
    return _warm(lambda cells: taichi_svo.build(mesh, cells, arch=arch).voxel_count, size, 3)


def threads(keywords: str, runs: str, function: str = "build") -> dict[str, Any]:
    """Time the median call in a warm process, and the main thread's share of its CPU time.

    That share is Python, NumPy and the serial parts of kernels. The system's time is left out.
    """
    import resource

    import taichi_svo

    def clocks() -> list[float]:
        users = (resource.RUSAGE_THREAD, resource.RUSAGE_SELF)
        return [time.perf_counter(), *(resource.getrusage(who).ru_utime for who in users)]

    given, calls = json.loads(keywords), []
    source = given.pop("source")
    for _ in range(1 + int(runs)):
        before, volume = clocks(), getattr(taichi_svo, function)(source, **given)
        calls.append([now - then for now, then in zip(clocks(), before, strict=True)])
        stated = {"outputs": [given["output"]], "voxels": volume.voxel_count}
        if len(calls) <= int(runs):  # Only the last output is kept, to be read back.
            for output in volume.outputs:
                os.remove(output)
    seconds, main, whole = sorted(calls[1:])[int(runs) // 2]
    return stated | {"seconds": seconds, "main_share": main / whole}


def voxelize_trimesh(path: str, size: str) -> dict[str, Any]:
    import trimesh

    mesh: Any = trimesh.load_mesh(path, process=False)
    return _warm(
        lambda cells: int(mesh.voxelized(mesh.extents.max() / cells).filled_count), size, 1
    )


def voxelize_open3d(path: str, size: str) -> dict[str, Any]:
    import open3d

    mesh, grids = open3d.io.read_triangle_mesh(path), []
    side = mesh.get_axis_aligned_bounding_box().get_max_extent()

    def voxelize(cells: int) -> int:
        grids.append(open3d.geometry.VoxelGrid.create_from_triangle_mesh(mesh, side / cells))
        return 0  # counting takes long, and is no part of the job

    return _warm(voxelize, size, 1) | {"voxels": len(grids[-1].get_voxels())}


def _rays(mesh: Any, count: int) -> tuple[Any, Any]:
    """From a sphere around the mesh, toward points all over its box."""
    import numpy as np

    rng, (low, high) = np.random.default_rng(0), mesh.bounds
    around = rng.normal(size=(count, 3))
    around *= np.linalg.norm(high - low) / np.linalg.norm(around, axis=1, keepdims=True)
    origins = (low + high) / 2 + around
    return origins, rng.uniform(low, high, (count, 3)) - origins


def rays(path: str, size: str, count: str, arch: str) -> dict[str, Any]:
    """Seconds for the first hit of each ray: ours in the tree, and Embree's on the mesh."""
    import trimesh
    from embreex import mesh_construction, rtcore_scene

    import taichi_svo

    mesh: Any = trimesh.load_mesh(path, process=False)
    origins, directions = _rays(mesh, int(count))
    tree, scene = taichi_svo.build(mesh, int(size), arch=arch), rtcore_scene.EmbreeScene()
    mesh_construction.TriangleMesh(scene, mesh.vertices.astype("f4"), mesh.faces.astype("i4"))
    singles = origins.astype("f4"), directions.astype("f4")
    casts: dict[str, Callable[[], Any]] = {
        "ours": lambda: tree.raycast(origins, directions).hit,
        "embreex": lambda: scene.run(*singles, output=1)["primID"] >= 0,
    }
    shares = {f"{name}_hits": float(cast().mean()) for name, cast in casts.items()}
    rounds = [{name: _seconds(cast) for name, cast in casts.items()} for _ in range(5)]
    return shares | {name: statistics.median(times[name] for times in rounds) for name in casts}


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def traffic(source: str, size: str, output: str, arch: str) -> dict[str, Any]:
    """Launches, waits for the device, and bytes each way, for an average partition."""
    import numpy as np
    from taichi.lang.kernel_impl import Kernel

    tally: Counter[str] = Counter()
    launch = Kernel.launch_kernel

    def counted(kernel: Any, compiled: Any, *arguments: Any) -> Any:
        name = kernel.func.__name__
        host = sum(value.nbytes for value in arguments if isinstance(value, np.ndarray))
        uploads = name == "copy" and isinstance(arguments[0], np.ndarray)
        tally.update(launches=1, partitions=name == "count_bricks")
        tally["waits"] += bool(kernel.return_type or (host and not uploads))
        tally["up" if uploads else "down"] += host
        return launch(kernel, compiled, *arguments)

    Kernel.launch_kernel = counted
    import taichi_svo

    taichi_svo.build(source, 4, arch=arch)  # with the self-check
    tally.clear()
    voxels = taichi_svo.build(source, int(size), output, arch=arch).voxel_count
    means = {name: count / tally["partitions"] for name, count in tally.items()}
    return means | {"voxels": voxels, "outputs": [output]}


if __name__ == "__main__":
    os.environ["TI_SKIP_VERSION_CHECK"] = "ON"
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
