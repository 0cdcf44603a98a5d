"""What real work works on: a tree of real source files, and something to compile."""

import filecmp
import functools
import shutil
from pathlib import Path

from .host import TOP
from .process import Failure, execute

HEADERS = Path("/usr/include")
LIBRARY = "pager"
GIT = ("git", "-c", "user.name=bench", "-c", "user.email=", "-c", "gc.auto=0")
MAKEFILE = """\
CFLAGS = -O1 -pipe -D_GNU_SOURCE -I.
library.a: {objects}
\t$(AR) rc $@ $^
"""


class Tree:
    """A sample of the system's headers, as a directory, an archive and a packed repository."""

    def __init__(self, bench):
        self.path, self.archive = bench.scratch / "tree", bench.scratch / "tree.tar"
        headers = sorted(p for p in HEADERS.rglob("*") if p.is_file() and not p.is_symlink())
        count = min(len(headers), bench.scaled(1000, 10))
        self.names = [headers[i * len(headers) // count].relative_to(HEADERS) for i in range(count)]
        for name in self.names:
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(HEADERS / name, self.path / name)
        self.bytes = sum((self.path / name).stat().st_size for name in self.names)
        execute("tar", "-cf", self.archive, "tree", cwd=bench.scratch)
        for step in ("init -q", "add .", "commit -qm tree", "repack -adq"):
            execute(*GIT, *step.split(), cwd=self.path)
        bench.settle()

    def check(self, copy):
        filecmp.clear_cache()
        _, different, missing = filecmp.cmpfiles(self.path, copy, self.names, shallow=False)
        if wrong := different + missing:
            raise Failure(f"{copy / wrong[0]}: wrong data")


@functools.cache
def tree(bench):
    return Tree(bench)


def lay_out_library(bench, path):
    """Copies the lowest layer of pactfs itself, with a makefile. Returns the objects' names."""
    shutil.copytree(TOP / LIBRARY, path / LIBRARY, copy_function=shutil.copyfile)
    sources = sorted(source.relative_to(path) for source in path.rglob("*.c"))
    objects = [source.with_suffix(".o") for source in sources[:bench.scaled(len(sources), 2)]]
    (path / "Makefile").write_text(MAKEFILE.format(objects=" ".join(map(str, objects))))
    return [name.name for name in objects]
