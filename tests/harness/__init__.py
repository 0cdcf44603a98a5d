"""What the pytest suites share. The fixtures are in tests/conftest.py."""

from .command import BUILD, ROOT, SOURCE, User, pactfs, run, spawn, wait_until
from .errors import raises_errno
from .ioctl import Transaction
from .mount import Mount
from .tree import assert_same_tree, describe_tree

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30

__all__ = [
    "BUILD", "GIB", "KIB", "MIB", "Mount", "ROOT", "SOURCE", "Transaction", "User",
    "assert_same_tree", "describe_tree", "pactfs", "raises_errno", "run", "spawn", "wait_until",
]
