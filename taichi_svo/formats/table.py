"""The table of file formats. The pipeline, the error messages and ``--help`` all read it."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar, cast, get_args

from taichi_svo.core.arguments import check_choice
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError, OptionError
from taichi_svo.core.mesh import Mesh
from taichi_svo.core.stream import Layout, VoxelSource
from taichi_svo.formats import archives
from taichi_svo.formats.finding import companion

if TYPE_CHECKING:
    from taichi_svo.formats.writer import Writer

T = TypeVar("T")

OCTREE, SVDAG, SSVDAG = ".octree", ".svdag", ".ssvdag"


@dataclass(frozen=True)
class Format:
    """A file format. A reader or writer given as ``"module:name"`` is imported when needed."""

    extension: str
    read_mesh: Callable[[Path, Budget], Mesh] | str | None = None
    read_voxels: Callable[[Path, Budget], VoxelSource] | str | None = None
    writer: "type[Writer] | str | None" = None
    band_writer: "type[Writer] | str | None" = None  # the writer of a sparse distance field
    write_dense: Callable[..., None] | str | None = None  # the writer of a dense field
    companions: tuple[str, ...] = ()  # the extensions of files that are useless on their own
    is_tree: bool = False  # It keeps a whole tree, which is a `TreeSource` when read.
    is_dag: bool = False
    has_z_up: bool = False
    is_sought: bool = True  # If not, a folder gives its files only by name: they may be no models.


_formats: dict[str, Format] = {}


def register(*formats: Format) -> None:
    _formats.update((entry.extension, entry) for entry in formats)


def _image(
    extension: str, writer: str, reader: str | None = None, has_z_up: bool = False
) -> Format:
    """Return the entry of a dense format that holds floats too."""
    writer = f"{_IMAGES}.{writer}"
    return Format(
        extension,
        None,
        reader,
        writer,
        writer,
        f"{writer}.write_field",
        has_z_up=has_z_up,
        is_sought=extension == ".npy",
    )


_IMAGES = "taichi_svo.formats.images"
_MESHES, _VOXELS = "taichi_svo.formats.meshes", "taichi_svo.formats.voxels"
_VDB, _SMOOTH = "taichi_svo.formats.vdb.writer:VdbWriter", "taichi_svo.meshing.writer:MeshWriter"
_DAG_READER = "taichi_svo.dag.reader:DagReader"
register(
    Format(
        OCTREE,
        read_voxels="taichi_svo.octree.reader:OctreeReader",
        writer="taichi_svo.octree.sink:OctreeWriter",
        companions=(".octreenodes", ".octreedata", ".octreechannels"),
        is_tree=True,
    ),
    Format(
        SVDAG,
        read_voxels=_DAG_READER,
        writer="taichi_svo.dag.sink:DagWriter",
        companions=(".svdagdata", ".svdagchannels"),
        is_tree=True,
        is_dag=True,
    ),
    Format(
        SSVDAG,
        read_voxels=_DAG_READER,
        writer="taichi_svo.dag.sink:SymmetricDagWriter",
        companions=(".ssvdagdata", ".ssvdagchannels"),
        is_tree=True,
        is_dag=True,
    ),
    Format(".ussvdag", read_voxels=_DAG_READER, is_tree=True, is_dag=True),
    Format(".esvdag", read_voxels=_DAG_READER, is_tree=True, is_dag=True),
    Format(".binvox", None, f"{_VOXELS}.binvox:Reader", f"{_VOXELS}.binvox:BinvoxWriter"),
    Format(".moctree", None, f"{_VOXELS}.moctree:Reader", f"{_VOXELS}.moctree:MoctreeWriter"),
    _image(".npy", "npy:NpyWriter", f"{_VOXELS}.npy:read"),
    Format(
        ".npz",
        read_voxels=f"{_VOXELS}.npz:read",
        writer=f"{_VOXELS}.npz:NpzWriter",
        band_writer="taichi_svo.formats.sparse_distances:SparseFieldWriter",
        write_dense="taichi_svo.formats.distances:write",
    ),
    Format(".vox", None, f"{_VOXELS}.vox_reader:read", f"{_VOXELS}.vox:VoxWriter", has_z_up=True),
    Format(".vdb", writer=_VDB, band_writer=_VDB),
    _image(".nii", "nifti:NiftiWriter", f"{_IMAGES}.nifti:read", has_z_up=True),
    _image(".nii.gz", "nifti:PackedNiftiWriter", f"{_IMAGES}.nifti:read", has_z_up=True),
    _image(".nrrd", "nrrd:NrrdWriter", f"{_IMAGES}.nrrd:read", has_z_up=True),
    _image(".tif", "tiff:TiffWriter", f"{_IMAGES}.tiff:read"),
    _image(".tiff", "tiff:TiffWriter", f"{_IMAGES}.tiff:read"),
    _image(".vti", "vti:VtiWriter"),
    _image(".h5", "hdf5:Hdf5Writer"),
    Format(".png", writer=f"{_IMAGES}.slices:SliceWriter"),
    Format(".ply", f"{_MESHES}.ply:PlyMesh", None, f"{_VOXELS}.points:PointWriter", _SMOOTH),
    Format(".glb", f"{_MESHES}.gltf.reader:read", None, f"{_VOXELS}.faces:FaceWriter", _SMOOTH),
    Format(".obj", f"{_MESHES}.obj:ObjMesh", None, f"{_VOXELS}.faces:FaceWriter", _SMOOTH),
    Format(".3ds", f"{_MESHES}.autodesk_3ds:read"),
    Format(".3mf", f"{_MESHES}.three_mf.reader:read"),
    Format(".dae", f"{_MESHES}.collada.reader:read"),
    Format(".fbx", f"{_MESHES}.fbx.reader:read"),
    Format(".gltf", f"{_MESHES}.gltf.reader:read"),
    Format(".las", f"{_MESHES}.las:LasCloud", has_z_up=True),
    Format(".laz", f"{_MESHES}.las:LasCloud", has_z_up=True),
    *(
        Format(end, f"{_MESHES}.text_points:TextCloud", is_sought=False)
        for end in (".xyz", ".pts", ".csv")
    ),
    Format(".off", f"{_MESHES}.off:OffMesh"),
    Format(".ray", f"{_MESHES}.ray:read"),
    Format(".sm", f"{_MESHES}.sm:read"),
    Format(".stl", f"{_MESHES}.stl:read", band_writer=_SMOOTH),
    Format(".tri", f"{_MESHES}.tri:TriMesh", companions=(".tridata",)),
)

_BUILT_IN = dict(_formats)

Role: TypeAlias = Literal["mesh", "voxels", "output", "sparse field", "dense field"]
_FIELDS = "read_mesh", "read_voxels", "writer", "band_writer", "write_dense"
_ROLES = dict(zip(get_args(Role), _FIELDS, strict=True))


def file_extensions(role: Role) -> tuple[str, ...]:
    """Return the extensions for a ``role``.

    Files are read as a ``mesh`` or as ``voxels``. They are written as the ``output`` of a tree, or
    for a ``sparse field`` or a ``dense field``.

    >>> ".stl" in taichi_svo.file_extensions("mesh"), ".stl" in taichi_svo.file_extensions("output")
    (True, False)
    """
    check_choice("role", role, tuple(_ROLES))
    return tuple(key for key, entry in _formats.items() if getattr(entry, _ROLES[role]))


def has_additions() -> bool:
    """Return whether this process has registered formats that a new one would not know."""
    return _formats != _BUILT_IN


def format_of(path: Path) -> Format:
    """Return the entry for a file's extension, or one that can do nothing if it is unknown."""
    extension = archives.extension_of(path)
    return _formats.get(extension, Format(extension))


def holds_voxels(path: Path) -> bool:
    return format_of(_inner(path)).read_voxels is not None


def has_z_up(path: Path) -> bool:
    return format_of(_inner(path)).has_z_up


def read_voxels(path: Path, budget: Budget) -> VoxelSource:
    if archives.is_archive(path):
        return _read_packed(path, budget, read_voxels)
    if (reader := _readable(path).read_voxels) is None:
        known = " ".join(file_extensions("voxels"))
        raise InputError(
            f"{path}: is not a voxel file ({known}). Run 'taichi-svo build' on it first."
        )
    return _imported(reader)(path, budget)


def read_mesh(path: Path, budget: Budget) -> Mesh:
    if archives.is_archive(path):
        return _read_packed(path, budget, read_mesh)
    if (reader := _readable(path).read_mesh) is not None:
        return _imported(reader)(path, budget)
    from taichi_svo.formats.meshes import trimesh_scene

    if not trimesh_scene.can_read(path.suffix.lower()):
        known = " ".join(sorted(file_extensions("mesh")))
        raise InputError(f"{path}: unknown mesh format '{path.suffix}'. Use one of {known}.")
    return trimesh_scene.read(path, budget)


def check_output(path: Path, role: Role = "output") -> None:
    if archives.extension_of(path) not in (known := file_extensions(role)):
        cause = "unknown output format" if role == "output" else f"not a format for a {role}"
        hint = " Other formats need --band." * (role == "dense field")
        raise OptionError(f"{path}: {cause}. End it in one of {' '.join(known)}.{hint}")


def writer_for(path: Path, layout: Layout) -> "type[Writer]":
    writer = format_of(path).band_writer if layout.band else format_of(path).writer
    assert writer is not None, "outputs are checked first"
    return _imported(writer)


def dense_writer_for(path: Path) -> Callable[..., None]:
    write = format_of(path).write_dense
    assert write is not None, "outputs are checked first"
    return _imported(write)


def _inner(path: Path) -> Path:
    """Return the name of the input in an archive, or the path itself for any other file."""
    if not archives.is_archive(path):
        return path
    return Path(archives.inner_name(path, {*file_extensions("mesh"), *file_extensions("voxels")}))


def _read_packed(
    path: Path, budget: Budget, read: Callable[[Path, Budget], archives.Opened]
) -> archives.Opened:
    inner = _inner(path)
    entry = format_of(inner)
    companions = [*entry.companions, *[entry.extension + ".json"] * entry.is_tree]
    return archives.read_inside(path, inner.as_posix(), companions, budget, read)


def _readable(path: Path) -> Format:
    """Return a file's format. Refuse a companion file, and a format that is only written."""
    found = format_of(path)
    for entry in _formats.values():
        if found.extension in entry.companions:
            main = companion(path, entry.extension).name
            raise InputError(f"{path}: is a companion file. Name {main}.")
    if found.writer and not (found.read_mesh or found.read_voxels):
        known = " ".join(file_extensions("voxels"))
        raise InputError(f"{path}: {found.extension} can be written, but not read. Use {known}.")
    return found


def _imported(target: T | str) -> T:
    if not isinstance(target, str):
        return target
    module, _, name = target.partition(":")
    found: Any = attrgetter(name)(import_module(module))
    return cast(T, found)
