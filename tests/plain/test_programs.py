"""Unmodified programs, as root and as an ordinary user. What they leave survives a remount."""

import os
import shutil
import subprocess

import pytest

from harness import SOURCE, assert_same_tree, describe_tree, run, spawn, wait_until

HEADERS = "/usr/include"

VARIED_TREE = """
    mkdir -p tree/d/e && cd tree
    echo text > plain; ln plain d/hard; ln -s ../plain d/soft; ln -s nowhere dangling; mkfifo pipe
    : > empty; seq 100000 > d/e/long; echo odd > "$(printf 'new\\nline \\377')"
    truncate -s 8M sparse; head -c 8192 d/e/long | dd of=sparse bs=1M seek=3 conv=notrunc
    setfattr -n user.note -v hello plain; setfacl -m u:4321:rw plain; setfacl -d -m g:4321:rx d
    chmod 2750 d/e; touch -h -d '2020-01-01 00:00:00.123456789' plain d/soft d
"""


@pytest.fixture
def mount(mounts, anyone):
    return mounts(user=anyone)


@pytest.fixture
def shell(mount, workdir):
    def run_script(script, *args, cwd=mount.path):
        return run("sh", "-ec", script, "sh", *args, user=mount.user, cwd=cwd,
                   env={"HOME": workdir}).stdout
    return run_script


@pytest.fixture
def sources(workdir):
    """This project, where every user can read it."""
    ignore = shutil.ignore_patterns("build", "build-*", ".*", "__pycache__")
    copy = shutil.copytree(SOURCE, workdir / "sources", ignore=ignore)
    run("chmod", "-R", "a+rX", copy)
    return copy


@pytest.fixture(scope="module")
def headers():
    return describe_tree(HEADERS, ignore=["holes", "nlink"])


@pytest.mark.bulk
@pytest.mark.parametrize("anyone, copy", [
    ("root", "cp -a"), pytest.param("user", "cp -a", marks=pytest.mark.soak),
    ("user", "rsync -aHAX"), pytest.param("root", "rsync -aHAX", marks=pytest.mark.soak),
], indirect=["anyone"])
def test_copying_the_system_headers(mount, shell, headers, copy):
    shell(f"{copy} {HEADERS} .")
    mount.remount()
    found = mount.call(describe_tree, mount / "include")
    assert_same_tree(headers, found, ignore=["owner"] if mount.user.uid else [])


@pytest.mark.parametrize("copy", [
    'cp -a "$1/tree" .',
    'rsync -aHAXS --modify-window=-1 "$1/tree" .',  # else it leaves times within the second
    'tar --acls --xattrs -SC "$1" -cf t.tar tree; tar --acls --xattrs -xpf t.tar',
], ids=["cp", "rsync", "tar"])
def test_copies_keep_links_holes_times_and_acls(mount, shell, workdir, copy):
    shell(VARIED_TREE, cwd=workdir)
    shell(copy, workdir)
    mount.remount()
    assert_same_tree(workdir / "tree", mount.call(describe_tree, mount / "tree"))


def test_git(mount, shell, sources):
    run("chown", "-R", mount.user.uid, sources)
    shell("""git config --global user.name test; git config --global user.email test@example.org
             git init -q; git add -A; git commit -qm first""", cwd=sources)
    head = shell("""git clone -q "$1" clone; cd clone
                    git mv pager storage; echo more >> meson.build; git commit -qam second
                    git checkout -q HEAD~; git checkout -q -; git gc -q; git rev-parse HEAD""",
                 sources)
    mount.remount()
    assert shell("cd clone; git fsck --strict; git status --porcelain; git rev-parse HEAD") == head


@pytest.mark.bulk
@pytest.mark.timeout(600)
@pytest.mark.parametrize("anyone", ["user", pytest.param("root", marks=pytest.mark.soak)],
                         indirect=True)
def test_building_pactfs(mount, shell, sources):
    shell('cp -a "$1" .; cd sources; meson setup build -Dtests=false -Dbuildtype=plain; '
          'ninja -C build', sources)
    mount.remount()
    assert "no work to do" in shell("ninja -C sources/build")
    assert '"mountpoint"' in shell("sources/build/tools/pactfs status . --json")


@pytest.mark.parametrize("edit", [
    "sed -i s/old/new/ file",
    "vim -Nes -u NONE -i NONE -c 'set backupcopy=yes' -c %s/old/new/ -c wq file",
    "vim -Nes -u NONE -i NONE -c 'set backupcopy=no backupskip=' -c %s/old/new/ -c wq file",
], ids=["sed", "vim in place", "vim by rename"])
def test_saving_from_an_editor(mount, shell, edit):
    shell("seq -f 'old %g' 5000 > file; chmod 640 file")
    shell(edit)
    mount.remount()
    assert shell("cat file") == "".join(f"new {n}\n" for n in range(1, 5001))
    assert shell("stat -c '%n %a' $(ls -A)") == "file 640\n"


def test_tail_follows_a_file_that_is_held_open(mount, shell, workdir):
    seen = workdir / "seen"
    shell(": > log")
    with seen.open("w") as out:
        tail = spawn("tail", "-f", "-s", "0.01", mount / "log", user=mount.user, stdout=out)
    writer = spawn("sh", "-c", "cat >> log", user=mount.user, cwd=mount.path, stdin=subprocess.PIPE)
    text = ""
    for number in range(10):
        line = f"line {number}\n"
        text += line
        os.write(writer.stdin.fileno(), line.encode())
        wait_until(lambda: seen.read_text() == text, f"tail to print {line!r}")
    writer.communicate()
    tail.kill()
    tail.wait()
    mount.remount()
    assert shell("cat log") == text
