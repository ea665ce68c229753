"""One run at a time for each result file."""

import errno
import fcntl
import os
import socket
import time
from pathlib import Path

from mpibloch.errors import InputError

STALE_SECONDS = 120


class Lock:
    """`flock` on OUT.lock, which the system releases when a run is killed.

    Where the file system has no locks, a lock file that was touched lately counts as held.
    """

    def __init__(self, output: Path) -> None:
        self._path = output.with_name(output.name + ".lock")
        while True:
            try:
                self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            except OSError as error:
                raise InputError(f"{output}: cannot write in its folder ({error.strerror})") from None
            if not self._acquire():
                holder = os.read(self._descriptor, 200).decode(errors="replace")
                os.close(self._descriptor)
                raise InputError(f"{output}: another run is writing this file ({holder or 'just starting'})")
            if self._is_current():
                break
            os.close(self._descriptor)  # its last holder removed it meanwhile
        try:
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
        except OSError as error:
            self.release()
            raise InputError(f"{output}: cannot write in its folder ({error.strerror})") from None

    def touch(self) -> None:
        os.utime(self._descriptor)

    def release(self) -> None:
        self._path.unlink(missing_ok=True)
        os.close(self._descriptor)

    def _acquire(self) -> bool:
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EWOULDBLOCK, errno.EACCES):
                return False
            status = os.fstat(self._descriptor)
            return status.st_size == 0 or time.time() - status.st_mtime > STALE_SECONDS
        return True

    def _is_current(self) -> bool:
        try:
            return os.path.samestat(self._path.stat(), os.fstat(self._descriptor))
        except FileNotFoundError:
            return False
