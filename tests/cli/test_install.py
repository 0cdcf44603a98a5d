"""What is installed, and pactfs as the system's own tools use it."""

import ctypes
import os
import shlex
import subprocess
from pathlib import Path

import pytest

from cli.helpers import COMMANDS, refused, run_page
from harness import SOURCE, ioctl, pactfs, run, spawn, wait_until
from harness.sandbox import mount_table
from snapshots.helpers import backup, save, snapshot

MS_REMOUNT = 32
SYSTEM_PATH = {"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}


def system_run(*argv, **options):
    return run(*argv, env=SYSTEM_PATH, **options).stdout


def use_as_a_system_filesystem(workdir, user):
    image, path = workdir / "my disk, new.img", workdir / "my files"
    path.mkdir()
    system_run("mkfs", "-t", "pactfs", "--max-size", "16M", image)
    system_run("mount", "-t", "pactfs", image, path, "-o", "noatime,allow_other")
    (path / "file").write_text("kept")
    assert run("cat", path / "file", user=user).stdout == "kept"
    run("touch", path / "intruder", user=user, status=1)
    assert system_run("findmnt", "-no", "SOURCE", path) == f"{image}\n"
    assert "noatime" in system_run("findmnt", "-t", "fuse.pactfs", "-no", "OPTIONS", path)
    assert system_run("df", "--output=source", path).splitlines()[1] == str(image)
    system_run("umount", path)
    system_run("fsck", "-t", "pactfs", image)
    system_run("fsck", "-t", "pactfs", "-a", "-f", image)

    fields = [str(name).replace(" ", r"\040") for name in (image, path)]
    Path("/etc/fstab").write_text(
        f"{fields[0]} {fields[1]} pactfs defaults,ro,nofail,x-systemd.automount 0 2\n")
    system_run("mount", "-a")
    system_run("mount", "-a")
    assert mount_table().count((path, "fuse.pactfs")) == 1
    assert (path / "file").read_text() == "kept" and os.statvfs(path).f_flag & os.ST_RDONLY
    system_run("pactfs", "umount", path)

    system_run("mount", "-t", "pactfs", image, path, "-o", "bogus", status=1)
    system_run("mount", "-t", "pactfs", workdir / "absent", path, status=32)
    system_run("mount", "--fake", "-t", "fuse.pactfs", image, path)
    assert not os.path.ismount(path)


@pytest.fixture
def installed(staged, system, workdir):
    """An image and its mount point, with the helpers where mount(8) looks."""
    run("cp", "-a", staged / "bin", staged / "sbin", "/usr")
    pactfs("mkfs", workdir / "image", "--max-size", "4M")
    (workdir / "mnt").mkdir()
    return workdir / "image", workdir / "mnt"


def test_installed_files(staged, build_options):
    lib = build_options["libdir"]
    files = {str(path.relative_to(staged)) for path in staged.rglob("*") if path.is_file()}
    package = {name for name in files if "-packages/pactfs/" in name and "__pycache__" not in name}
    assert {Path(name).name for name in package} == {
        path.name for path in (SOURCE / "tools/python/pactfs").iterdir() if path.is_file()}
    assert {name for name in files if "-packages/" not in name} == {
        "share/pactfs/apparmor", "share/pactfs/magic",
        "bin/pactfs", "sbin/mkfs.pactfs", "sbin/fsck.pactfs", "sbin/mount.pactfs",
        "sbin/mount.fuse.pactfs", "include/pactfs.h", "include/pactfs_ioctl.h",
        f"{lib}/libpactfs.so", f"{lib}/libpactfs.so.1", f"{lib}/libpactfs.so.1.0.0",
        f"{lib}/pkgconfig/pactfs.pc", "share/bash-completion/completions/pactfs",
        "share/man/man1/pactfs.1", "share/man/man3/libpactfs.3", "share/man/man8/fsck.pactfs.8",
        "share/man/man8/mkfs.pactfs.8", "share/man/man8/mount.pactfs.8",
        "share/man/man8/mount.fuse.pactfs.8", "sbin/umount.fuse.pactfs",
        "share/man/man8/umount.fuse.pactfs.8",
    }


def test_mount_fstab_mkfs_and_fsck(staged, system, workdir, user):
    run("cp", "-a", staged / "bin", staged / "sbin", "/usr")
    use_as_a_system_filesystem(workdir, user)


def test_remounting(staged, system, workdir):
    run("cp", "-a", staged / "bin", staged / "sbin", "/usr")
    image, path = workdir / "image", workdir / "mnt"
    pactfs("mkfs", image)
    Path("/etc/fstab").write_text(f"{image} {path} pactfs commit_interval=1h,X-mount.mkdir 0 0\n")
    system_run("mount", path)
    view = Path(pactfs("begin", path).stdout.strip())
    (view / "late").touch()
    with open(path / "file", "w") as file:
        file.write("kept")
        system_run("mount", "-o", "remount,ro", path, status=32)
    system_run("mount", "-o", "remount,ro", path)
    status = ioctl.query(path, ioctl.STATUS)
    assert status["read_only"] and status["commits"]["durable"] == status["commits"]["last"]
    assert os.statvfs(path).f_flag & (os.ST_RDONLY | os.ST_NOSUID) == os.ST_RDONLY | os.ST_NOSUID
    for words in ["commit", view], ["snapshot", "create", path, "s"], ["begin", path]:
        refused(*words, saying="read-only")
    assert pactfs("run", path, "--read-only", "--", "cat", path / "file").stdout == "kept"
    system_run("mount", "-o", "remount,rw,noexec", path)
    pactfs("run", path, "--", "touch", path / "again")
    assert os.statvfs(path).f_flag & os.ST_NOEXEC

    flags = ctypes.c_ulong(MS_REMOUNT | os.ST_RDONLY)
    # As a shutdown does. The mount is busy while the daemon tells watchers of the run's commit.
    wait_until(lambda: ctypes.CDLL(None).mount(None, bytes(path), None, flags, None) == 0)
    wait_until(lambda: ioctl.query(path, ioctl.STATUS)["read_only"])
    pactfs("umount", "--force", path)
    system_run("mount", "-o", "ro", path)
    assert "only for reading" in run("mount", "-o", "remount,rw", path, status=32).stderr
    system_run("umount", path)


@pytest.mark.parametrize("options, flags", [
    ("defaults", os.ST_NOSUID | os.ST_NODEV), ("setuid=yes", os.ST_NODEV),
    ("setuid=yes,devices=yes", 0), ("nosuid,setuid=yes,devices=yes", os.ST_NOSUID),
])
def test_suid_and_dev_by_way_of_mount(installed, workdir, options, flags):
    system_run("mount", "-t", "pactfs", "-o", options, *installed)
    assert os.statvfs(workdir / "mnt").f_flag & (os.ST_NOSUID | os.ST_NODEV) == flags
    system_run("umount", workdir / "mnt")


def test_file_knows_images_and_streams(staged, system, mount, workdir):
    run("sh", "-c", 'cat "$0" >> /etc/magic', staged / "share/pactfs/magic")
    snapshot(mount, "s")
    stream = save(workdir / "stream", backup(mount, "s"))
    assert system_run("file", "-b", mount.image).endswith("format 2, mounted or not closed\n")
    mount.stop()
    assert system_run("file", "-b", mount.image, stream).splitlines() == [
        "pactfs image, format 2", "pactfs backup stream, format 1"]


def test_completion(staged, mount):
    def complete(line):
        script = f"""source /usr/share/bash-completion/bash_completion
            source {staged}/share/bash-completion/completions/pactfs
            COMP_LINE={shlex.quote(line)}; COMP_POINT=${{#COMP_LINE}}
            COMP_WORDS=($COMP_LINE{" ''" if line.endswith(" ") else ""})
            COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            _pactfs pactfs; printf '%s\\n' "${{COMPREPLY[@]}}" """
        return run("bash", "-c", script, cwd=mount.path.parent).stdout.splitlines()

    pactfs("snapshot", "create", mount.path, "$(echo day)")
    assert complete("pactfs ") == ["--help", "--version", *COMMANDS]
    assert complete("pactfs run mnt --re") == ["--read-only", "--retry", "--review"]
    assert complete("pactfs begin mnt --isolation s") == ["serializable", "snapshot"]
    assert complete("pactfs mount a b -o ro,allow") == ["ro,allow_other"]
    assert complete("pactfs mount a b -o ro,sessions=st") == ["strict"]
    assert complete("pactfs snapshot restore mnt ") == ["$(echo day)"]
    view = mount.begin().path
    assert complete("pactfs commit ") == [str(view)]


@pytest.mark.soak
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("how", ["package", "meson"])
def test_installed_from_a_clone_that_is_gone(how, system, workdir, user):
    clone = workdir / "clone"
    run("git", "clone", "-q", SOURCE.as_uri(), clone)
    if how == "package":
        system_run("dpkg-buildpackage", "--build=binary", "--no-sign", cwd=clone)
        system_run("dpkg", "--install", *workdir.glob("*.deb"))
    else:
        system_run("meson", "setup", "build", "-Dtests=false", "--prefix=/usr", cwd=clone)
        system_run("meson", "install", "-C", "build", cwd=clone)
    run("rm", "-rf", clone)
    for page in "README.md", "docs/reference/recipes.md", "docs/reference/python.md":
        run_page(page, workdir / Path(page).stem, user, SYSTEM_PATH)
    assert "lock_timeout" in system_run("man", "mount.pactfs")
    use_as_a_system_filesystem(workdir, user)


def test_a_remount_changes_only_what_it_names(installed):
    image, path = installed
    system_run("mount", "-t", "pactfs", "-o", "setuid=yes,devices=yes,nosymfollow", image, path)
    for options, shown in ("ro", ""), ("rw,nodev", "nodev"), ("setuid=no", "nodev nosuid"):
        system_run("mount", "-o", f"remount,{options}", path)
        found = set(system_run("findmnt", "-no", "VFS-OPTIONS", path).strip().split(","))
        assert found & {"nosuid", "nodev", "nosymfollow"} == {*shown.split(), "nosymfollow"}
    system_run("umount", path)


def test_generic_options(installed, user):
    image, path = installed
    label = 'context="system_u:object_r:tmp_t:s0:c1,c2"'
    options = f"nosymfollow,dirsync,iversion,nomand,loud,nostrictatime,user=me,{label}"
    for command in ["mount", "-t", "pactfs"], ["pactfs", "mount"]:
        system_run(*command, image, path, "-o", options)
        assert "dirsync" in system_run("findmnt", "-no", "OPTIONS", path)
        run("ln", "-sfn", ".", path / "link")
        assert "symbolic links" in run("ls", f"{path}/link/", status=2).stderr
        system_run("umount", path)
    refused("mount", user.own(image), user.own(path), "-o", "nosymfollow", user=user,
            saying="only root")


def test_mounting_in_another_namespace(installed):
    image, path = installed
    other = spawn("unshare", "--mount", "sh", "-c", "echo; read _", stdin=subprocess.PIPE,
                  stdout=subprocess.PIPE)
    other.stdout.readline()
    system_run("mount", "-N", other.pid, "-t", "pactfs", image, path)
    assert not os.path.ismount(path)
    assert system_run("findmnt", "-N", other.pid, "-no", "FSTYPE", path) == "fuse.pactfs\n"
    system_run("nsenter", "-m", "-t", other.pid, "umount", path)


def test_umount_keeps_an_image_that_has_no_name(installed):
    image, path = installed
    system_run("mount", "-t", "pactfs", image, path)
    (path / "file").write_text("kept")
    run("sh", "-c", "touch other; mv other image", cwd=image.parent)
    assert "LOST" in run("umount", path, status=32).stderr
    image.unlink()
    system_run("umount", path)
    pactfs("export", image, path)
    assert (path / "file").read_text() == "kept"
