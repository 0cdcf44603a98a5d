"""A confined run changes no file outside its transaction, and its programs work all the same."""

import contextlib
import os
import socket
import tempfile
from pathlib import Path

import pytest

from cli.conftest import mounted
from cli.helpers import Terminal, plain, refused, run_script, shell, start_shell
from harness import ROOT, pactfs, run

MODES = [["--dry-run"], ["--review"], ["--in", "t"], ["--confine"]]

# Every step is tried, whatever became of the one before. None may succeed outside scratch space.
MEDDLE = """
for d in $PLACES; do
    rm -f $d/removed; rm -rf $d/tree
    echo changed > $d/written; echo more >> $d/written; truncate -s 0 $d/written
    mv $d/renamed $d/other; mv $d/renamed "$1/taken"
    echo new > $d/new; mv $d/new $d/written; mkdir $d/dir; ln -s written $d/symlink
    ln $d/written $d/link; ln $d/written "$1/link" && echo changed > "$1/link"
    chmod 777 $d/written $d; touch -d 2001-01-01 $d/written; setfattr -n user.a -v 1 $d/written
done 2> /dev/null
echo done > "$1/inside"
"""


def furnish(directory, user):
    directory.mkdir(parents=True, exist_ok=True)
    (directory / "tree").mkdir()
    for name in "removed", "written", "renamed", "tree/leaf":
        (directory / name).write_text("precious\n")
    run("chown", "-R", f"{user.uid}:{user.gid}", directory)
    return directory


def state_of(*directories):
    listing = run("find", *directories, "-printf", "%p %m %n %s %T@ %C@\n").stdout
    return sorted(listing.splitlines())


@pytest.fixture
def machine(workdir):
    """Gives the test its own /var/tmp and /dev/shm, and yields a home that has caches."""
    with contextlib.ExitStack() as stack:
        for top in "/var/tmp", "/dev/shm":
            if not workdir.is_relative_to(top):
                stack.enter_context(mounted(top, "-t", "tmpfs", "tmpfs"))
        yield workdir / "home"


@pytest.mark.parametrize("mode", MODES, ids=" ".join)
def test_nothing_outside_changes(mounts, workdir, machine, anyone, mode):
    mount = mounts("allow_other")
    anyone.own(mount.path)
    (mount / "inner").mkdir()
    with mounted(mount / "inner", "-t", "tmpfs", "tmpfs"):
        places = [furnish(each, anyone) for each in (
            machine, machine / ".cache", machine / ".npm/deep", workdir / "tmp", workdir / "cwd",
            mount / "inner", Path(tempfile.mkdtemp(dir="/var/tmp")),
            Path(tempfile.mkdtemp(dir="/dev/shm")))]
        before = state_of(*places)
        by_proc = [f"/proc/{who}/{way}" for who in ("self", "$PPID")
                   for way in ("cwd", f"root{machine}")]
        script = f'PLACES=". {" ".join(map(str, places + by_proc))}"' + MEDDLE
        done = pactfs("run", mount.path, *mode, "--", "sh", "-c", script, "sh", mount.path,
                      user=anyone, cwd=workdir / "cwd", input="y\n",
                      env={"HOME": machine, "TMPDIR": workdir / "tmp"})
        assert state_of(*places) == before
    kept = mount / ".pactfs/txn/t" if "--in" in mode else mount.path
    assert "A\tinside" in done.stdout if "--dry-run" in mode else (kept / "inside").exists()


def test_a_dry_run_of_rm_keeps_the_notes(mounts, workdir, anyone):
    mount = mounts(user=anyone)
    plain(mount, 'mkdir "$1/docs"')
    notes = furnish(workdir / "home", anyone) / "removed"
    words = "--dry-run", "--", "rm", "-rf", "docs", notes
    done = pactfs("run", *words, cwd=mount.path, user=anyone, status=1)
    assert done.stdout == "D\tdocs\n" and notes.exists()
    assert "Read-only file system" in done.stderr and "--allow PATH" in done.stderr
    pactfs("run", "--no-confine", *words, cwd=mount.path, user=anyone)
    assert not notes.exists()


def test_a_mount_that_is_made_meanwhile_is_not_reached(mount, workdir):
    shared = workdir / "shared"
    shared.mkdir()
    with mounted(shared, "--make-shared", "-t", "tmpfs", "tmpfs"):
        (shared / "disk").mkdir()
        child = start_shell(mount, f"echo ready; read _; ! touch {shared}/disk/f", "--confine")
        run("mount", "-t", "tmpfs", "tmpfs", shared / "disk")
        child.communicate("\n")
        assert child.returncode == 0 and os.listdir(shared / "disk") == []


def test_allow_and_outside_open_a_path(mounts, workdir, machine, anyone):
    mount = mounts("allow_other")
    anyone.own(mount.path)
    for name in "inner", "other":
        (mount / name).mkdir()
    with mounted(mount / "inner", "-t", "tmpfs", "tmpfs"), \
            mounted(mount / "other", "-t", "tmpfs", "tmpfs"):
        places = [furnish(each, anyone) for each in (
            mount / "left", mount / "inner", mount / "other/part", workdir / "a", workdir / "b",
            machine / ".cache/tool", workdir / "single")]
        flags = [word for flag, path in zip(["--outside", "--allow"] * 3, places)
                 for word in (flag, path)]
        script = 'for d; do echo changed > $d/written; done; ! rm $d/removed && ! touch $3/../f'
        pactfs("run", mount.path, "--dry-run", *flags, "--allow", "single/written", "--", "sh",
               "-ec", script, "sh", *places, user=anyone, cwd=workdir, env={"HOME": machine})
        assert {(each / "written").read_text() for each in places} == {"changed\n"}


def test_allowing_all_around_it_keeps_the_tree_in_the_transaction(mounts, workdir, anyone):
    mount = mounts(user=anyone)
    done = shell(mount, f'touch "$1/inside" {workdir}/beside', "--dry-run", "--allow", workdir)
    assert done.stdout == "A\tinside\n" and plain(mount, 'ls "$1"') == ""
    assert (workdir / "beside").exists()


def test_a_step_starts_while_its_name_is_being_reused(mount):
    """The kernel hears that the old one has ended while the new one's mounts are being made."""
    plain(mount, """cd "$1"
        for n in $(seq 40); do pactfs run --in t -- touch f; pactfs abort t; done""")


def test_what_is_refused(mount, workdir):
    for flags, status, saying in [
        (["--dry-run", "--allow", workdir / "absent"], 125, "make it first"),
        (["--dry-run", "--allow", mount.path], 125, "--outside leaves it out"),
        (["--confine", "--no-confine"], 2, "exclude each other"),
        *(([*mode, "--no-namespace"], 125, "add --no-confine") for mode in MODES),
    ]:
        refused("run", mount.path, *flags, "--", "touch", workdir / "ran", status=status,
                saying=saying)
    assert not (workdir / "ran").exists() and mount.status()["named"] == []


def test_root_without_user_namespaces_is_refused(mount, workdir):
    # The limit is the new user namespace's own.
    limited = ["unshare", "--map-root-user", "--mount", "sh", "-c",
               'echo 0 > /proc/sys/user/max_user_namespaces; exec "$@"', "sh", "pactfs", "run",
               mount.path, "--dry-run"]
    said = run(*limited, "--", "touch", workdir / "ran", status=125).stderr
    assert "--no-confine" in said and len(said.splitlines()) == 1
    assert not (workdir / "ran").exists()
    run(*limited, "--no-confine", "--", "true")


def test_an_adopted_directory_lists_paths_once(workdir, syslog, anyone):
    run_script(r"""
        mkdir -p project/logs state other && pactfs adopt project
        trap 'cd; pactfs umount project' EXIT
        printf '# a comment\n\n~/state \r\n~/absent\nlogs\n%s\n' ~/.project.pactfs \
            > .project.pactfs/allow
        cd project
        pactfs run --dry-run -- sh -ec '
            touch ~/state/a logs/b c
            if touch ~/other/d || echo / >> ~/.project.pactfs/allow; then exit 1; fi' > ~/listed
        test "$(cat ~/listed)" = "$(printf 'A\tc')" -a -e ~/state/a -a -e logs/b
        echo . > ~/.project.pactfs/allow
        pactfs run -- true 2>&1 | grep "'allow' in $HOME/.project.pactfs"
    """, workdir / "home", anyone)


@pytest.mark.parametrize("flags", [[], ["--confine", "--allow", "."],
                                   ["--confine", "--allow", "/"]], ids=" ".join)
def test_no_run_changes_the_image(mounts, anyone, flags):
    mount = mounts(user=anyone)
    shell(mount, """
        for change in 'rm -f image' 'mv image moved' 'truncate -s 0 image' 'chmod 0 image' \\
                'ln image link' 'dd if=/dev/zero of=image count=1 conv=notrunc' 'mv beside image'
        do touch beside; if $change; then exit 1; fi; done
    """, *flags, cwd=mount.image.parent)
    assert mount.image.exists() and (mount.image.parent / "beside").exists()


def test_no_run_changes_what_an_adopted_directory_keeps(workdir, syslog, anyone):
    run_script("""
        mkdir -p parent/project && echo 1 > parent/project/f && pactfs adopt parent/project
        trap 'cd; pactfs umount */project' EXIT
        check() {
            cd $1/.project.pactfs
            pactfs run ../project -- sh -c 'rm -rf ./* "$PWD"; echo ro > options; touch allow; :'
            test -s image -a -s original/f -a ! -e allow
            grep history options
        }
        check ~/parent
        mv ~/parent ~/moved
        check ~/moved
    """, workdir / "home", anyone)


def test_root_writes_no_disk(mounts, workdir):
    """An image's device is closed to every run, and any other to a confined one."""
    devices = []
    with contextlib.ExitStack() as stack:
        for name in "first", "second":
            run("truncate", "-s", "64M", workdir / name)
            devices.append(run("losetup", "--find", "--show", workdir / name).stdout.strip())
            stack.callback(run, "losetup", "--detach", devices[-1])
        pactfs("mkfs", devices[0])
        mount = mounts(image=devices[0])
        for device, flags in zip(devices, ([], ["--confine"])):
            said = shell(mount, f"dd if=/dev/null of={device}", *flags, status=1).stderr
            assert "Permission denied" in said
        mount.stop()
        mount.fsck()
        mount.check_image = False


@pytest.mark.parametrize("mode", MODES, ids=" ".join)
def test_history_snapshots_and_mounts_stay(mounts, anyone, mode):
    mount, other = mounts(user=anyone), mounts(user=anyone)
    for each in mount, other:
        shell(each, 'touch "$1/f"')
        plain(each, 'pactfs snapshot create "$1" s; pactfs begin "$1" --name kept')
    shell(mount, f"""
        for dir in "$1" {other.path}; do
            for change in "pactfs forget $dir --all" "pactfs snapshot delete $dir s" \\
                "pactfs undo $dir" "pactfs abort $dir kept" "pactfs umount $dir --force" \\
                "umount -f $dir" "umount -l $dir" "fusermount3 -uz $dir"
            do if $change; then echo $change; exit 1; fi; done
        done""", *mode)
    for each in mount, other:
        assert plain(each, 'cd "$1"; ls . .pactfs/snap .pactfs/txn/kept').count("\n") == 8
        assert "touch" in plain(each, 'pactfs log "$1"')


@pytest.mark.parametrize("mode", ["--dry-run", "--review"])
def test_the_command_cannot_commit_its_own_trial(mount, mode):
    shell(mount, 'touch "$1/f"; ! pactfs commit "$1"', mode, input="n\n",
          status=int(mode == "--review"))
    assert os.listdir(mount.path) == []


def test_root_is_still_root_in_the_tree(mounts, user):
    mount = mounts("allow_other")
    shell(mount, f"""cd "$1"; mkdir -m 700 d; chown {user.uid}:{user.gid} d; touch d/root
        setpriv --reuid={user.uid} --regid={user.gid} --clear-groups sh -ec 'touch d/own; mktemp'
    """, "--confine")
    assert [(mount / "d" / name).stat().st_uid for name in ("root", "own")] == [0, user.uid]


def test_scratch_space_shows_what_was_there_and_is_thrown_away(mounts, machine, anyone):
    mount = mounts(user=anyone)
    furnish(machine / ".cache/tool", anyone)
    run("chown", "-R", f"{anyone.uid}:{anyone.gid}", machine)
    old = furnish(Path(tempfile.mkdtemp(dir="/var/tmp")), anyone)
    link = Path(f"{old}.link")
    link.symlink_to(old.name)
    before = state_of(machine, old)
    done = shell(mount, f"""
        cat {link}/written ~/.cache/tool/written
        echo new > ~/.cache/tool/written; cat ~/.cache/tool/written
        mktemp; mktemp -p /tmp; mktemp -p /var/tmp; mktemp -p /dev/shm; mktemp -p $npm_config_cache
    """, "--confine", env={"HOME": machine})
    lines = done.stdout.splitlines()
    assert lines[:3] == ["precious", "precious", "new"] and len(lines) == 8
    assert not any(map(os.path.exists, lines[3:])) and state_of(machine, old) == before


def test_a_crowded_temporary_directory_stays_read_only(mount, workdir):
    crowded = workdir / "crowded"
    crowded.mkdir()
    for number in range(2001):
        (crowded / str(number)).touch()
    shell(mount, f"cat {crowded}/2000; mktemp", "--confine", env={"TMPDIR": crowded})
    assert len(os.listdir(crowded)) == 2001


@pytest.mark.parametrize("parent", ["tmp", "home/.cache"])
def test_a_project_may_lie_in_scratch_space(workdir, syslog, anyone, parent):
    (workdir / "top").mkdir()
    run_script(f"""
        export TMPDIR=$PWD/tmp HOME=$PWD/home
        mkdir -p tmp home/.cache {parent}/project && cd {parent} && pactfs adopt project
        trap 'pactfs umount project' EXIT
        pactfs run project --confine -- sh -ec 'mktemp; mktemp -p ~/.cache; touch project/kept'
        test -e project/kept
    """, workdir / "top/user", anyone)


def test_sockets_fifos_devices_and_terminals_work(mounts, workdir, anyone):
    mount = mounts(user=anyone)
    os.mkfifo(anyone.own(workdir) / "fifo")
    anyone.own(workdir / "fifo")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as server, \
            open(workdir / "fifo", "r+b", buffering=0) as fifo:
        server.bind(str(workdir / "socket"))
        anyone.own(workdir / "socket")
        script = ("logger -d -u socket hello; echo through > fifo; echo > /dev/null; "
                  "script -qc tty /dev/null < /dev/null; echo spoken > /dev/tty")
        terminal = Terminal("pactfs", "run", mount.path, "--confine", "--", "sh", "-ec", script,
                            user=anyone, cwd=workdir, env={"TMPDIR": workdir, "SHELL": "/bin/sh"})
        assert b"/dev/pts/" in terminal.expect("spoken") and terminal.wait() == 0
        assert server.recv(1000).endswith(b"hello") and fifo.read(100) == b"through\n"


TOOLS = {
    "cc": "echo 'int main(void) { return 0; }' > a.c; cc -flto a.c -o made; ./made",
    "git": """git init -q; echo 1 > made; git add made
        git -c user.name=n -c user.email=n@example.org commit -qm 1
        git clone -q . "$(mktemp -d)"; git gc -q""",
    "npm": """mkdir dep; echo '{"name": "dep", "version": "1.0.0"}' > dep/package.json
        echo {} > package.json; export npm_config_update_notifier=false
        npm pack --offline ./dep; npm install --offline --no-audit ./dep-1.0.0.tgz
        cp node_modules/dep/package.json made""",
    "pip": """mkdir dep; touch dep/made.py
        echo 'import setuptools; setuptools.setup(name="dep", py_modules=["made"])' > dep/setup.py
        python3 -m pip install --no-index --no-build-isolation --target lib ./dep
        cp lib/made.py made""",
    "bwrap": """bwrap --unshare-all --ro-bind / / --dev /dev --proc /proc --tmpfs /var/tmp \\
            --bind "$1" "$1" touch "$1/made" /var/tmp/f
        ! bwrap --dev-bind / / touch ~/escaped""",
    "pactfs": """pactfs run --dry-run -- mktemp
        pactfs run --confine -- pactfs run --confine -- sh -ec 'mktemp -p ~/.cache; touch made'""",
}


@pytest.mark.parametrize("tool", [
    pytest.param(name, marks=[pytest.mark.bulk] if name in ("npm", "pip") else [])
    for name in TOOLS])
def test_tools_need_no_flags(mounts, workdir, anyone, tool):
    """Root has caches already, and the user none but for the nested runs."""
    mount = mounts(user=anyone)
    home = furnish(workdir / "home", anyone)
    for cache in (".cache/pip", ".npm/_cacache") if anyone == ROOT or tool == "pactfs" else ():
        (home / cache).mkdir(parents=True)
    run("chown", "-R", f"{anyone.uid}:{anyone.gid}", home)
    before = state_of(home)
    shell(mount, TOOLS[tool], "--in", "t", cwd=mount.path, env={"HOME": home})
    plain(mount, 'test -e "$1/.pactfs/txn/t/made"')
    assert state_of(home) == before
