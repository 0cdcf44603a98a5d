"""A stand-in for the machine, so that tests can log to it and install on it, and leave no trace."""

import contextlib
import json
import os
import socket
import stat
import threading
from pathlib import Path

import pytest

from cli.places import Place
from harness import BUILD, run
from harness.sandbox import is_mounted


@contextlib.contextmanager
def mounted(point, *arguments):
    run("mount", "-n", *arguments, point)
    try:
        yield
    finally:
        run("umount", "-n", "--lazy", point)


def collect(listener, lines):
    while line := listener.recv(8192):
        lines.append(os.fsdecode(line))


@pytest.fixture
def syslog(workdir):
    """The lines sent to /dev/log. Every test that starts a daemon in the background uses it."""
    dev, lines = workdir / "dev", []
    dev.mkdir()
    run("mount", "-n", "-t", "tmpfs", "-o", "mode=755", "tmpfs", dev)
    run("cp", "-a", *(f"/dev/{name}" for name in "null zero full urandom tty fuse fd".split()), dev)
    for number in range(64):
        os.mknod(dev / f"loop{number}", stat.S_IFBLK | 0o600, os.makedev(7, number))
    os.mknod(dev / "loop-control", stat.S_IFCHR | 0o600, os.makedev(10, 237))
    run("mount", "-n", "--mkdir", "-t", "devpts", "-o", "ptmxmode=666", "devpts", dev / "pts")
    (dev / "ptmx").symlink_to("pts/ptmx")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(str(dev / "log"))
        (dev / "log").chmod(0o666)
        reader = threading.Thread(target=collect, args=(listener, lines))
        reader.start()
        try:
            with mounted("/dev", "--rbind", dev):
                yield lines
        finally:
            listener.shutdown(socket.SHUT_RD)
            reader.join()


@pytest.fixture
def system(workdir, syslog):
    """Until the test ends, whatever is written to the system's directories is thrown away."""
    layers = workdir / "layers"
    layers.mkdir()
    run("mount", "-n", "-t", "tmpfs", "tmpfs", layers)
    with contextlib.ExitStack() as stack:
        stack.enter_context(mounted("/run", "-t", "tmpfs", "tmpfs"))
        for top in "usr", "etc", "var":
            upper, work = layers / top, layers / f"{top}.work"
            upper.mkdir()
            work.mkdir()
            options = f"lowerdir=/{top},upperdir={upper},workdir={work}"
            stack.enter_context(mounted(f"/{top}", "-t", "overlay", "-o", options, "overlay"))
        yield


@pytest.fixture(scope="session")
def build_options():
    options = json.loads((BUILD / "meson-info/intro-buildoptions.json").read_text())
    values = {option["name"]: option["value"] for option in options}
    if isinstance(values["b_sanitize"], list):  # from Meson 1.8 on
        values["b_sanitize"] = ",".join(values["b_sanitize"]) or "none"
    return values


@pytest.fixture(scope="session")
def staged(sandbox, build_options):
    """The prefix, as `meson install` fills it under a DESTDIR."""
    destdir = sandbox.shared / "staged"
    run("meson", "install", "--no-rebuild", "-C", BUILD, "--destdir", destdir)
    return destdir / Path(build_options["prefix"]).relative_to("/")


@pytest.fixture
def client_env(staged, build_options, workdir):
    """Variables under which the staged command runs, and `cc` finds the staged library."""
    tools, libdir = workdir / "bin", staged / build_options["libdir"]
    tools.mkdir()
    sanitize = build_options["b_sanitize"]
    flags = "" if sanitize == "none" else f"-fsanitize={sanitize}"
    (tools / "cc").write_text(f'#!/bin/sh\nexec /usr/bin/cc {flags} "$@"\n')
    (tools / "cc").chmod(0o755)
    return {
        "PATH": f"{tools}:{staged}/bin:{staged}/sbin:/usr/bin:/usr/sbin",
        "PKG_CONFIG_PATH": libdir / "pkgconfig",
        "PKG_CONFIG_SYSROOT_DIR": str(staged).removesuffix(build_options["prefix"]),
        "LD_LIBRARY_PATH": libdir,
        "PYTHONPATH": next(staged.rglob("py.typed")).parents[1],
    }


@pytest.fixture
def places(workdir, syslog):
    made = []

    def make(user, name="project", on=workdir):
        made.append(Place(on / f"parent{len(made)}", user, name))
        made[-1].shell("mkdir src; echo 1 > src/main.c; seq 20000 > big; ln -s src link")
        return made[-1]

    yield make
    for place in made:
        if is_mounted(place.path):
            place.do("umount", "--force", status=None)


@pytest.fixture
def place(places, user):
    return places(user)
