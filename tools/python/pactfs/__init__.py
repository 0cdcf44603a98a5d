"""Transactions, snapshots and undo on a pactfs mount.

    with pactfs.transaction("data") as view:
        (view / "version").write_text("2")

Only what is reached through the view is in the transaction. Failures are OSError; a lost conflict
is Conflict, after which trying again may succeed.
"""

from ._apply import IfAbsent, IfUnchanged, Mkdir, Remove, Rename, Step, Write, apply
from ._history import Entry, forget, history, redo, show, undo
from ._library import NotOnMount
from ._mount import (Snapshot, create_snapshot, delete_snapshot, restore_snapshot, snapshots,
                     status, sync)
from ._named import Named, begin_named, named_transactions, open_named
from ._transaction import Change, Conflict, Isolation, View, run, transaction

__all__ = [
    "Change", "Conflict", "Entry", "IfAbsent", "IfUnchanged", "Isolation", "Mkdir", "Named",
    "NotOnMount", "Remove", "Rename", "Snapshot", "Step", "View", "Write", "apply", "begin_named",
    "create_snapshot", "delete_snapshot", "forget", "history", "named_transactions", "open_named",
    "redo", "restore_snapshot", "run", "show", "snapshots", "status", "sync", "transaction", "undo",
]
