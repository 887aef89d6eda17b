"""Named scratch folders. One that a killed process has left is cleared away by the next."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from taichi_svo.core.budget import Budget
from taichi_svo.storage.lock import FileLock
from taichi_svo.storage.spool import writing_scratch

_PREFIX, _LOCK_SUFFIX = ".taichi-svo-", ".lock"


class ScratchFolder:
    """A scratch folder, with a lock file beside it that shows that it is in use."""

    def __init__(self, budget: Budget) -> None:
        clear_abandoned_folders(budget)
        self.path = _parent(budget) / f"{_PREFIX}{os.urandom(8).hex()}"
        self._process = os.getpid()
        with writing_scratch(budget):
            self._lock = FileLock(self.path.with_suffix(_LOCK_SUFFIX))
            try:
                self.path.mkdir(0o700)
            except BaseException:
                self._lock.release()
                raise

    def remove(self) -> None:
        if os.getpid() == self._process:  # A forked child leaves it to its parent.
            shutil.rmtree(self.path, ignore_errors=True)
            self._lock.release()


def clear_abandoned_folders(budget: Budget) -> None:
    for lock_path in _parent(budget).glob(f"{_PREFIX}*{_LOCK_SUFFIX}"):
        with suppress(OSError):  # It is in use, or belongs to somebody else.
            if not lock_path.is_symlink():
                lock = FileLock(lock_path, yields_to_other_machines=True)
                shutil.rmtree(lock_path.with_suffix(""), ignore_errors=True)
                lock.release()


def _parent(budget: Budget) -> Path:
    return budget.temp_dir or Path(tempfile.gettempdir())
