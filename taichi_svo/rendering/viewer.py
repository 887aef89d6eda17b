"""A window in which to orbit and zoom. The picture is refined while the camera rests."""

import os
import sys
import time
from dataclasses import replace

import numpy as np

from taichi_svo.core.errors import BackendError
from taichi_svo.rendering.camera import Camera, Shot
from taichi_svo.rendering.film import Film
from taichi_svo.rendering.staging import Stage
from taichi_svo.runtime.language import ti

_MAX_SAMPLES = 16
_SAMPLES_AT_REST = 3  # After this many, a tree that is too large for memory loads its details.
_DEGREES_PER_WIDTH = 300
_KEY_DEGREES = 10
_ZOOM_STEP = 1.2
_TURN_KEYS = {"Left": (1, 0), "Right": (-1, 0), "Up": (0, -1), "Down": (0, 1)}
_ZOOM_KEYS = {"w": 1, "s": -1}


def require_display() -> None:
    if sys.platform not in ("win32", "darwin") and not os.environ.get("DISPLAY"):
        raise _no_display("DISPLAY is not set")


def _no_display(cause: str) -> BackendError:
    return BackendError(
        f"There is no display to open a window on ({cause}). Use 'taichi-svo render' for a PNG."
    )


def show(stage: Stage, film: Film, camera: Camera, shadows: bool, title: str) -> None:
    size = film.width, film.height
    try:
        window = ti.GUI(title, res=size)
    except RuntimeError as error:
        raise _no_display(f"DISPLAY={os.environ.get('DISPLAY')} does not answer") from error
    controls = _Controls(window, _as_orbit(camera, stage, size))
    shown, is_hasty = None, False
    try:
        while controls.poll():
            if controls.camera != shown:
                shown, film.samples = controls.camera, 0
                shot = Shot(shown, stage.scene.grid, stage.outline, size)
                stage.focus(shot, size, hasty=True)
                is_hasty = stage.depends_on_view
            elif is_hasty and film.samples >= _SAMPLES_AT_REST:
                stage.focus(shot, size)
                is_hasty, film.samples = False, 0
            if film.samples < _MAX_SAMPLES:
                stage.scene.expose(film, shot.view(film.samples), shadows)
                image = np.ascontiguousarray(film.pixels()[::-1].swapaxes(0, 1))
            else:
                time.sleep(0.02)
            window.set_image(image)
            window.show()
    finally:
        window.close()


def _as_orbit(camera: Camera, stage: Stage, size: tuple[int, int]) -> Camera:
    """Return a camera that gives the same shot by angles and zoom, which the controls change."""
    shot = Shot(camera, stage.scene.grid, stage.outline, size)
    return replace(camera, eye=None, azimuth=shot.azimuth, elevation=shot.elevation, zoom=shot.zoom)


class _Controls:
    def __init__(self, window: "ti.GUI", camera: Camera) -> None:
        self._window, self._home = window, camera
        self._grip: tuple[float, float] | None = None
        self.camera = camera

    def poll(self) -> bool:
        """Apply what the user did, and return False once they close the window."""
        for event in self._window.get_events():
            pressed = event.type == ti.GUI.PRESS
            if event.key == ti.GUI.EXIT or (pressed and event.key in (ti.GUI.ESCAPE, "q")):
                return False
            if event.key == ti.GUI.WHEEL:
                self._zoom(np.sign(event.delta[1]))
            elif event.key == ti.GUI.LMB:
                self._drag(event.pos)
                self._grip = event.pos if pressed else None
            elif pressed and event.key in _TURN_KEYS:
                self._turn(*(_KEY_DEGREES * sign for sign in _TURN_KEYS[event.key]))
            elif pressed and event.key in _ZOOM_KEYS:
                self._zoom(_ZOOM_KEYS[event.key])
            elif pressed and event.key == "r":
                self.camera = self._home
        self._drag(self._window.get_cursor_pos())
        return bool(self._window.running)

    def _drag(self, position: tuple[float, float]) -> None:
        if self._grip is not None:
            self._turn(*(_DEGREES_PER_WIDTH * np.subtract(self._grip, position)))
            self._grip = position

    def _turn(self, around: float, upward: float) -> None:
        azimuth = self.camera.azimuth + around
        elevation = min(max(self.camera.elevation + upward, -90), 90)
        self.camera = replace(self.camera, azimuth=azimuth, elevation=elevation)

    def _zoom(self, steps: float) -> None:
        self.camera = replace(self.camera, zoom=self.camera.zoom * _ZOOM_STEP**steps)
