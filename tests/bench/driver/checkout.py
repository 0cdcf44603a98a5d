"""A checkout as people have them: sources under git, a larger node_modules, and code to build."""

import functools
import io
import tarfile

from . import sources
from .host import TOP
from .process import execute

ADOPTED = "history=all"  # the options of an adopted directory
FILES = 30_000
TRACKED_SHARE = 0.3
FILE_BYTES = 1500
OBJECTS = 4
SEARCH = "grep -rc --exclude-dir=.git --exclude-dir=node_modules static ."


def size(bench):
    return bench.scaled(FILES, 40)


def names(bench):
    """Twelve to a directory."""
    tracked = round(size(bench) * TRACKED_SHARE)
    return [f"{'src' if n < tracked else 'node_modules'}/p{n // 120}/d{n // 12}/f{n}.js"
            for n in range(size(bench))]


@functools.cache
def archive(bench):
    """The files hold pieces of pactfs's own sources, and are dated long ago."""
    text = b"".join(path.read_bytes() for path in sorted((TOP / "fs").rglob("*.c")))
    path = bench.scratch / "checkout.tar"
    with tarfile.open(path, "w", format=tarfile.GNU_FORMAT) as tar:
        for number, name in enumerate(names(bench)):
            start = number * 997 % (len(text) - FILE_BYTES)
            member = tarfile.TarInfo(name)
            member.size, member.mtime = FILE_BYTES, 1_600_000_000
            tar.addfile(member, io.BytesIO(text[start:start + FILE_BYTES]))
    return path


def unpack(bench, *members):
    return ["tar", "--no-same-owner", "-xf", archive(bench), *members]


def git(path, *steps):
    for step in steps:
        execute(*sources.GIT, *step.split(), cwd=path)


def lay_out(trial):
    """Returns the command that builds a few objects in it."""
    execute(*unpack(trial.bench), cwd=trial.path)
    (trial.path / "native").mkdir()
    sources.lay_out_library(trial.bench, trial.path / "native")
    (trial.path / ".gitignore").write_text("node_modules\n*.o\n*.a\n")
    git(trial.path, "init -q -b main", "add .", "commit -qm tree")
    trial.bench.settle()
    objects = sorted(p.relative_to(trial.path / "native").with_suffix(".o")
                     for p in (trial.path / "native").rglob("*.c"))
    return f"make -sC native {' '.join(map(str, objects[:trial.bench.repeats(OBJECTS)]))}"
