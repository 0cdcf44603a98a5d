"""The mount as a whole: its state, and its snapshots."""

import dataclasses
import datetime
from pathlib import Path

from . import _ioctl
from ._ioctl import VERSION, Report, StrPath
from ._transaction import Conflict, is_loss

_CREATE, _DELETE, _RESTORE = 1, 2, 3
_NAME_BYTES = 256


@dataclasses.dataclass(frozen=True)
class Snapshot:
    name: str
    time: datetime.datetime
    id: str
    own_bytes: int  # that deleting it would free
    path: Path  # where its files are


def moment(seconds: int) -> datetime.datetime:
    return datetime.datetime.fromtimestamp(seconds, datetime.timezone.utc)


def status(directory: StrPath = ".") -> Report:
    """What `pactfs status --json` prints."""
    with _ioctl.opened(directory) as fd:
        return _ioctl.query(fd, _ioctl.QUERY_STATUS)


def sync(directory: StrPath = ".") -> None:
    """Makes every commit so far durable."""
    with _ioctl.opened(directory) as fd:
        _ioctl.SYNC(fd)


def snapshots(directory: StrPath = ".") -> list[Snapshot]:
    """The oldest first."""
    with _ioctl.opened(directory) as fd:
        report = _ioctl.query(fd, _ioctl.QUERY_SNAPSHOTS)
    home = _ioctl.locate(directory)[0] / ".pactfs/snap"
    return [Snapshot(each["name"], moment(each["time"]), each["id"], each["own_bytes"],
                     home / each["name"]) for each in report["snapshots"]]


def _manage(directory: StrPath, action: int, name: str) -> None:
    text = _ioctl.terminated([name], _NAME_BYTES)
    with _ioctl.opened(directory, to_change=True) as fd:
        try:
            _ioctl.SNAPSHOT(fd, VERSION, action, text)
        except OSError as error:
            if is_loss(error):
                raise Conflict() from None
            raise _ioctl.failure(error.errno or 0, name) from None


def create_snapshot(directory: StrPath, name: str) -> Path:
    """Of the whole mount. Returns where it has `directory`."""
    _manage(directory, _CREATE, name)
    root, below = _ioctl.locate(directory)
    return root / ".pactfs/snap" / name / below


def delete_snapshot(directory: StrPath, name: str) -> None:
    _manage(directory, _DELETE, name)


def restore_snapshot(directory: StrPath, name: str) -> None:
    """Makes the whole mount equal to it. So that this is plain, `directory` must be its top."""
    with _ioctl.opened(directory):
        if _ioctl.locate_in_whole(directory) != Path():
            raise ValueError(f"{directory!s} is not the mount point")
    _manage(directory, _RESTORE, name)
