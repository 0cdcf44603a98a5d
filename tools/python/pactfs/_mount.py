"""The mount as a whole: its state, and its snapshots."""

import dataclasses
import datetime
from pathlib import Path

from . import _library
from ._library import QUERY_SNAPSHOTS, QUERY_STATUS, Report, StrPath, text
from ._transaction import Conflict, is_loss

_CREATE, _DELETE, _RESTORE = 1, 2, 3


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
    return _library.ask("report", text(directory), QUERY_STATUS, about=directory)


def sync(directory: StrPath = ".") -> None:
    """Makes every commit so far durable."""
    _library.call("sync", text(directory), about=directory)


def snapshots(directory: StrPath = ".") -> list[Snapshot]:
    """The oldest first."""
    home = _library.locate(directory)[0] / ".pactfs/snap"
    report = _library.ask("report", text(directory), QUERY_SNAPSHOTS, about=directory)
    return [Snapshot(each["name"], moment(each["time"]), each["id"], each["own_bytes"],
                     home / each["name"]) for each in report["snapshots"]]


def _manage(directory: StrPath, action: int, name: str) -> Path:
    root, below = _library.locate(directory)
    try:
        _library.call("snapshot", text(directory), action, text(name), about=name)
    except OSError as error:
        raise (Conflict() if is_loss(error) else error) from None
    return root / ".pactfs/snap" / name / below


def create_snapshot(directory: StrPath, name: str) -> Path:
    """Of the whole mount. Returns where it has `directory`."""
    return _manage(directory, _CREATE, name)


def delete_snapshot(directory: StrPath, name: str) -> None:
    _manage(directory, _DELETE, name)


def restore_snapshot(directory: StrPath, name: str) -> None:
    """Makes the whole mount equal to it. So that this is plain, `directory` must be its top."""
    if _library.locate_in_whole(directory)[1] != Path():
        raise ValueError(f"{directory!s} is not the mount point")
    _manage(directory, _RESTORE, name)
