"""What this process has written to files of a view, and not yet given to the kernel."""

import contextlib
import errno
import fcntl
import gc
import io
import os
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# A flush leaves nothing behind in these. Any other writer may have more to add when it is closed.
_PLAIN = io.FileIO, io.BufferedWriter, io.BufferedRandom, io.TextIOWrapper


def _open_for_writing(top: Path) -> dict[int, str]:
    """The descriptors of files that have a name below `top`, with those names."""
    paths = {}
    for fd in map(int, os.listdir("/proc/self/fd")):
        try:
            path = os.readlink(f"/proc/self/fd/{fd}")
            if (path.startswith(f"{top}/") and os.fstat(fd).st_nlink and
                    fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY):
                paths[fd] = path
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EBADF):  # closed meanwhile
                raise
    return paths


def _writers(top: Path) -> Iterator[tuple[Any, int, str]]:
    """Each object that writes to such a file, with the descriptor and the name."""
    paths = _open_for_writing(top)
    objects = gc.get_objects() if paths else []
    kinds = {kind for kind in set(map(type, objects))
             if issubclass(kind, (io.IOBase, tarfile.TarFile, zipfile.ZipFile))}
    for each in (each for each in objects if type(each) in kinds):
        fd = -1
        with contextlib.suppress(AttributeError, OSError, ValueError):  # closed, or on no file
            if isinstance(each, zipfile.ZipFile):
                fd = each.fp.fileno() if each.fp and each.mode != "r" else -1
            elif isinstance(each, tarfile.TarFile):
                is_done = getattr(each, "closed") or each.mode == "r"
                fd = -1 if is_done else getattr(each, "fileobj").fileno()
            elif each.writable():
                fd = each.fileno()
        if fd in paths:
            yield each, fd, paths[fd]


def _had_more(file: Any, fd: int) -> bool:
    """Flushes it. Python does not tell how much a file holds back, so the effect is looked at."""
    before = os.fstat(fd)
    file.flush()
    after = os.fstat(fd)
    return (before.st_size, before.st_ctime_ns) != (after.st_size, after.st_ctime_ns)


def flush(top: Path) -> list[str]:
    """Flushes the files below `top`. Returns those that were unfinished, or still are."""
    return [path for writer, fd, path in _writers(top)
            if type(writer) not in _PLAIN or _had_more(writer, fd)]
