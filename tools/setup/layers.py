"""Checks that calls between the parts of pactfs run one way, and prints each that does not.

A file may include only the headers of its own part and of those before it. That settles the calls
too, since a function must be declared in a header of the part that defines it. Inside a part, files
may not call each other in a circle, unless that is the nature of the part.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

# Each is the beginnings of its files' paths.
PARTS = [
    "pager/",
    "txn/",
    "fs/pactfs_ioctl.h fs/private_ioctl.h fs/protocol.h",
    "fs/records/ fs/state.h",
    "fs/views/",
    "fs/rescue/",
    "fs/history/",
    "fs/named/",
    "fs/ops/",
    "fs/replay/",
    "fs/fs. fs/timers.",
    "fs/check/",
    "fs/transfer/",
    "fs/control/",
    "fs/fuse/daemon.h fs/fuse/options.h",
    "fs/fuse/kernel/",
    "fs/fuse/waiting/",
    "fs/fuse/caches/",
    "fs/fuse/locks/",
    "fs/fuse/requests/",
    "fs/fuse/server.",
    "tools/lib/",
    "tools/cli/",
    "tools/images/",
    "tools/mounts/",
    "tools/changes/",
    "tools/landing/",
    "tools/adoption/",
    "tools/commands/",
    "tools/main.c",
]
CIRCULAR = (
    # The trees take their pages from an allocator whose accounts are in trees.
    "pager/",
    # A transaction holds inner ones, and a wait for a lock ends others' waits.
    "txn/",
    # The workers run calls, which wait, and then give the workers jobs.
    "fs/fuse/waiting/",
)
CALL = re.compile(r"(?<![.>\w])(\w+)\(")
INCLUDE = re.compile(r'^#include "(.*)"', re.MULTILINE)
FUNCTION = re.compile(r"^(?!static|typedef)[a-z_N][\w *]*?(\w+)\([^;{]*(;|\n\{)", re.MULTILINE)


def rank(path: str) -> int | None:
    return next((n for n, part in enumerate(PARTS) if path.startswith(tuple(part.split()))), None)


def circles(texts: dict[str, str]) -> Iterator[str]:
    sources = {path: text for path, text in texts.items()
               if path.endswith(".c") and not path.startswith(CIRCULAR)}
    homes = {name: path for path, text in sources.items()
             for name, end in FUNCTION.findall(text) if end != ";" and name != "main"}
    calls = {path: {homes.get(name, path) for name in CALL.findall(text)} - {path}
             for path, text in sources.items()}
    try:
        TopologicalSorter(calls).prepare()
    except CycleError as error:
        yield "a circle of calls: " + ", ".join(reversed(error.args[1]))


def faults(top: Path) -> Iterator[str]:
    texts = {str(path.relative_to(top)): path.read_text()
             for layer in ("pager", "txn", "fs", "tools")
             for path in sorted(top.glob(f"{layer}/**/*.[ch]"))}
    declared = {name: path for path, text in texts.items() if path.endswith(".h")
                for name, _ in FUNCTION.findall(text)}
    yield from circles(texts)
    for path, text in texts.items():
        own = rank(path)
        if own is None:
            yield f"{path}: lies in no part"
            continue
        for header in INCLUDE.findall(text):
            theirs = rank(header)
            if theirs is None or theirs > own:
                yield f"{path}: includes {header}, which comes after it"
        for name, end in FUNCTION.findall(text):
            if end != ";" and name in declared and rank(declared[name]) != own:
                yield f"{path}: defines {name}, which {declared[name]} declares"
        if "#include <fuse" in text and not path.startswith(("fs/fuse/", "tools/")):
            yield f"{path}: includes libfuse"


if __name__ == "__main__":
    found = list(faults(Path(sys.argv[1] if sys.argv[1:] else ".")))
    print(*found, sep="\n", end="\n" if found else "")
    sys.exit(bool(found))
