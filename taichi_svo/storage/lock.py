"""A lock that the operating system releases when its holder dies.

`filelock` would do, but importing it costs a tenth of a small build.
"""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


class FileLock:
    """An exclusive lock on ``path``. If it is already held, BlockingIOError is raised at once.

    On a file system without locks, nobody can tell whether a holder on another machine lives. Its
    lock is then taken over, unless this one ``yields_to_other_machines``.
    """

    def __init__(self, path: Path, yields_to_other_machines: bool = False) -> None:
        self._path = path
        while True:
            self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                _lock(self._descriptor, yields_to_other_machines)
                # The previous holder may have deleted the file after we opened it.
                with suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(self._descriptor), path.stat()):
                        return
            except BaseException:
                os.close(self._descriptor)
                raise
            os.close(self._descriptor)

    def release(self) -> None:
        if sys.platform == "win32":  # An open file cannot be deleted there.
            os.close(self._descriptor)
            with suppress(OSError):
                self._path.unlink()
        else:
            with suppress(OSError):
                self._path.unlink()
            os.close(self._descriptor)


def _lock(descriptor: int, yields_to_other_machines: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError as error:
            raise BlockingIOError from error
    else:
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            _claim_by_name(descriptor, yields_to_other_machines)


def _claim_by_name(descriptor: int, yields_to_other_machines: bool) -> None:
    """Claim a file by host and process id, on Lustre or lockless NFS. Only local holders show."""
    machine = os.uname().nodename.encode()
    holder, _, process = os.read(descriptor, 1024).rpartition(b" ")
    if holder == machine and process.isdigit() and _is_running(int(process)):
        raise BlockingIOError
    if holder != machine and yields_to_other_machines:
        raise BlockingIOError
    os.ftruncate(descriptor, 0)
    os.pwrite(descriptor, b"%s %d" % (machine, os.getpid()), 0)


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except (OSError, OverflowError) as error:
        return isinstance(error, PermissionError)
    return True
