"""Where things lie in a sound image, read from the format's description, and ways to harm them."""

import collections
import os
import struct

PAGE = 4096
ENTRY = 6
STEP, SNAPSHOT, BASE, MARK = 1, 6, 7, 8  # kinds in the catalogue

Root = collections.namedtuple(
    "Root", "addr format log_pages generation seq log_start files meta space saves shares"
    " old_branches catalogue mirror")
Node = collections.namedtuple("Node", "addr level items")


def read_page(image, addr):
    with open(image, "rb") as file:
        return os.pread(file.fileno(), PAGE, addr * PAGE)


def write_page(image, addr, page):
    with open(image, "r+b") as file:
        os.pwrite(file.fileno(), page, addr * PAGE)


def flip_bit(image, addr, byte=100):
    page = bytearray(read_page(image, addr))
    page[byte] ^= 0x10
    write_page(image, addr, page)


def zero(image, addr):
    write_page(image, addr, bytes(PAGE))


def _address(pointer):
    return int.from_bytes(pointer[:4], "little")


class Anatomy:
    def __init__(self, image):
        self.image = image
        first = self._root(0)
        self.older, self.newest = sorted([first, self._root(1 + first.log_pages)],
                                         key=lambda root: root.generation)

    def _root(self, addr):
        page = read_page(self.image, addr)
        layout = "<16xI28xQ16x3Q16x Q16xQ16xQ16xQ16xQ 64xQ 48x2I"
        return Root(addr, *struct.unpack_from(layout, page))

    def nodes(self, addr):
        """The subtree, parents first. An item is (major, minor, value)."""
        page = read_page(self.image, addr)
        level, count = struct.unpack_from("<BH", page, 13)
        items, end = [], PAGE
        for major, minor, start in struct.iter_unpack("<QQH", page[32:32 + 18 * count]):
            items.append((major, minor, page[start:end]))
            end = start
        below = [node for item in items if level for node in self.nodes(_address(item[2]))]
        return [Node(addr, level, items), *below]

    def catalogue(self):
        nodes = self.nodes(self.newest.catalogue) if self.newest.catalogue else []
        return [item for node in nodes if node.level == 0 for item in node.items]

    def roots(self, kind=SNAPSHOT):
        """Of the versions of that kind."""
        return [_address(value) for major, _, value in self.catalogue()
                if major % 256 == kind and major < 1 << 63]

    def extras(self):
        """What it keeps beside the files and the snapshots."""
        majors = {major for major, _, _ in self.catalogue()}
        has = {"saves": self.newest.saves, "shares": self.newest.shares,
               "history": MARK in majors, "named": BASE in majors}
        return {name for name in has if has[name]}

    def bitmap(self):
        return _address(read_page(self.image, self.newest.space)[24:])

    def records(self):
        """The first page of each log record since the newest root."""
        root, found = self.newest, []
        for position in range(root.log_start, root.log_start + root.log_pages):
            addr = 1 + position % root.log_pages
            header = struct.unpack_from("<8s8xQ", read_page(self.image, addr))
            if header == (b"PACTLOG\n", position):
                found.append(addr)
        return found

    def holding(self, data):
        """The last page that begins with the first page of `data`."""
        return next(addr for addr in reversed(range(os.path.getsize(self.image) // PAGE))
                    if read_page(self.image, addr).startswith(data[:PAGE]))
