"""Public sample files, which are kept outside the repository."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("TAICHI_SVO_DATA", ROOT.parent / "shared" / "data"))


def sample(name):
    """The path of a sample file. Skips the test when the sample folder is absent."""
    if not DATA.is_dir():
        pytest.skip("the sample data folder is absent (set TAICHI_SVO_DATA)")
    return DATA / name
