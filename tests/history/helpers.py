"""The history by way of the command."""

import json

from harness import pactfs, run

# What an undo does not promise to bring back as it was.
TIMES = ["mtime"]


def record(mount, script, user=None, **options):
    """Runs the script at the root of the mount, as one entry."""
    return pactfs("run", "--", "sh", "-ec", script, cwd=mount.path, user=user or mount.user,
                  **options)


def plain(mount, script, user=None):
    return run("sh", "-ec", script, cwd=mount.path, user=user or mount.user).stdout


def at(mount, *words, user=None, **options):
    """Runs the command in the mount, which is therefore not named."""
    return pactfs(*words, cwd=mount.path, user=user or mount.user, **options)


def entries(mount, *flags, user=None):
    """The newest first."""
    return json.loads(at(mount, "log", "--json", *flags, user=user).stdout)["entries"]


def numbers(mount, *flags, user=None):
    return [entry["number"] for entry in entries(mount, *flags, user=user)]


def side(mount, number, name):
    return mount / f".pactfs/history/{number}/{name}"


def listed(result, label):
    """The paths that a refusal gives."""
    return {line.partition(f" {label}: ")[2] for line in result.stderr.splitlines()
            if line.startswith(f"pactfs:   {label}: ")}


def used(mount):
    """The bytes that files, snapshots and the history take together, give or take shared ones."""
    status = mount.status()
    return status["space"]["used"] + status["history"]["bytes"]
