"""Public sample files, which are kept outside the repository."""

import os
from pathlib import Path

from support.requirements import absent

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("TAICHI_SVO_DATA", ROOT.parent / "shared" / "data"))


def sample(name):
    """The path of a sample file."""
    if not DATA.is_dir():
        absent("samples", "the sample data folder is absent (set TAICHI_SVO_DATA)")
    return DATA / name
