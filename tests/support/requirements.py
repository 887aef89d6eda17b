"""What a machine may lack. A test that needs it is skipped, unless it has been required."""

import os

import pytest

REQUIRED = os.environ.get("TAICHI_SVO_REQUIRE", "").split(",")


def absent(name, reason):
    (pytest.fail if name in REQUIRED else pytest.skip)(reason)
