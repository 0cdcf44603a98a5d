"""`diff --patch` and `run --review`: the patch is what the transaction did, and git applies it."""

import contextlib
import os
import random
import stat

import pytest

from cli.helpers import AWKWARD, Terminal, begin, plain, shell
from harness import GIB, KIB, MIB, pactfs, run
from plain.support import EXCHANGE, renameat2

NAMES = ["a", "b", "c", "a b", " edge ", "-", "a.b", "tab\t", "cr\r", AWKWARD]


def as_git_sees(top):
    """Maps the path of each file and symbolic link to what git keeps of it."""
    tree = {}
    for directory, directories, files in os.walk(top):
        for path in (os.path.join(directory, name) for name in directories + files):
            mode, name = os.lstat(path).st_mode, os.path.relpath(path, top)
            if stat.S_ISLNK(mode):
                tree[name] = "link", os.readlink(path)
            elif stat.S_ISREG(mode):
                with open(path, "rb") as file:
                    tree[name] = "program" if mode & stat.S_IXUSR else "file", file.read()
    return tree


def check_out(tree, top):
    top.mkdir()
    for name, (kind, contents) in tree.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        if kind == "link":
            (top / name).symlink_to(contents)
        else:
            (top / name).write_bytes(contents)
            (top / name).chmod(0o755 if kind == "program" else 0o644)


def assert_applies(view, old, copy, new=None):
    """Returns the patch and the remarks."""
    result = pactfs("diff", view, "--patch", text=False)
    check_out(old, copy)
    if result.stdout:
        run("git", "apply", cwd=copy, input=result.stdout, text=False)
    assert as_git_sees(copy) == (as_git_sees(view) if new is None else new)
    return os.fsdecode(result.stdout), os.fsdecode(result.stderr)


def paths_below(top):
    return sorted(os.path.join(directory, name) for directory, directories, files in os.walk(top)
                  for name in directories + files)


def some_contents(rng):
    lines = b"".join(b"%d\n" % rng.randrange(9) for _ in range(rng.randrange(30)))
    return rng.choice([
        b"", lines, lines, lines + b"no newline", lines.replace(b"\n", b"\r\n"),
        b"-- a\n++ b\n\\ c\n\n \n\xff\n", rng.randbytes(rng.randrange(200)),
        b"line\n" * 8 * KIB + b"\0", bytes(rng.randrange(100 * KIB)) + lines])


def change_at_random(rng, top):
    paths = paths_below(top)
    directories = [top, *(path for path in paths if stat.S_ISDIR(os.lstat(path).st_mode))]
    files = [path for path in paths if stat.S_ISREG(os.lstat(path).st_mode)]
    fresh = os.path.join(rng.choice(directories), rng.choice(NAMES))
    one, other, file = (rng.choice(among or [fresh]) for among in (paths, paths, files))

    def write(path, flags, offset=0):
        fd = os.open(path, os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK | flags, 0o644)
        os.pwrite(fd, some_contents(rng), offset)
        os.close(fd)

    def replace(make):
        run("rm", "-rf", one)
        make(one)

    def create(path):
        write(path, os.O_CREAT | os.O_EXCL)

    def link(path):
        os.symlink(f"to {rng.choice(NAMES)}", path)  # git cannot replace a link that loops

    steps = [
        *[lambda: create(fresh)] * 4, *[lambda: os.mkdir(fresh)] * 2, lambda: link(fresh),
        *[lambda: os.rename(one, fresh)] * 3, lambda: os.rename(one, other),
        lambda: os.rename(rng.choice(directories[1:] or [one]), fresh),
        lambda: renameat2(one, other, EXCHANGE), lambda: os.unlink(one),
        lambda: replace(rng.choice([create, link, os.mkdir])), lambda: os.mkfifo(fresh),
        lambda: write(file, os.O_TRUNC), lambda: write(file, os.O_APPEND),
        lambda: write(file, 0, rng.randrange(20)), lambda: os.truncate(file, rng.randrange(50)),
        lambda: os.chmod(file, rng.choice([0o644, 0o755, 0o600, 0o4711])), lambda: os.utime(file),
        lambda: os.link(file, fresh, follow_symlinks=False),
    ]
    with contextlib.suppress(OSError):  # a step that makes no sense here changes nothing
        rng.choice(steps)()


@pytest.mark.parametrize("flags", [[], ["--optimistic"], ["--isolation=read-committed"]], ids=str)
def test_git_applies_the_patch_of_random_changes(mount, workdir, rng, flags):
    for _ in range(40):
        change_at_random(rng, mount.path)
    for attempt in range(8):
        old = as_git_sees(mount.path)
        view = begin(mount, *flags)
        for _ in range(rng.choice([2, 8, 25])):
            change_at_random(rng, view)
        assert_applies(view, old, workdir / f"copy{attempt}")
        pactfs("commit", view)


@pytest.mark.parametrize("script", [
    "mv d e", "mv d e; mv e/sub d; echo more >> d/g; rm e/f", "mv a t; mv b a; mv t b",
    "mv b c; mv a b", "mv a t; mkdir a; mv t a/a", "mv d/f t; rm -r d; mv t d",
    "mv d e; ln -s e d", "mv link l; mkdir link; mv a link/f", "touch a; echo more >> b",
    r"printf '\0\1' >> binary", "mv binary moved; printf x >> moved; chmod +x moved",
    "rm binary", r"printf '\0' >> a", "echo text > binary", ": > a; rm empty; : > new",
    "echo more >> twin",
])
def test_git_applies_the_patch(mount, workdir, script):
    plain(mount, r'''cd "$1"; mkdir -p d/sub; seq 3 > d/f; seq 4 > d/sub/g; echo a > a; echo b > b
        printf 'a\0b' > binary; : > empty; ln -s d link; ln b twin''')
    old = as_git_sees(mount.path)
    view = begin(mount)
    run("sh", "-ec", script, cwd=view)
    patch, _ = assert_applies(view, old, workdir / "copy")
    run("git", "apply", "--reverse", cwd=workdir / "copy", input=patch)
    # git 2.47 brings a deleted symbolic link back as a file, also from a patch of its own.
    assert {**as_git_sees(workdir / "copy"), "link": old["link"]} == old


def test_large_and_sparse_files(mount, workdir):
    (mount / "large").write_bytes(random.Random(0).randbytes(MIB))
    old = as_git_sees(mount.path)
    view = begin(mount)
    run("sh", "-ec", "echo end >> large; truncate -s 16M sparse; echo end >> sparse", cwd=view)
    patch, _ = assert_applies(view, old, workdir / "copy")
    assert len(patch) < 4 * MIB


def test_a_file_too_large_for_git_is_an_error_unless_its_contents_stay(mount):
    for name in "touched", "moved", "changed":
        (mount / name).touch()
        os.truncate(mount / name, 1024 * GIB)
    view = begin(mount)
    run("sh", "-ec", "touch touched; mv moved there", cwd=view)
    assert "rename to there" in pactfs("diff", view, "--patch").stdout
    run("sh", "-ec", "echo end >> changed", cwd=view)
    assert "changed: not in the patch" in pactfs("diff", view, "--patch", status=1).stderr


@pytest.mark.parametrize("options, flags", [
    ("", ["--optimistic"]), ("", ["--isolation", "snapshot"]), ("scheduler=mvto", [])], ids=str)
def test_the_patch_starts_from_what_the_transaction_read(mounts, workdir, options, flags):
    mount = mounts(options)
    plain(mount, 'cd "$1"; mkdir d; seq 3000 | tee changed removed open older d/f')
    older = mount.begin()
    view = begin(mount, *flags)
    (older / "older").write_text("inherited under timestamps\n" * 300)
    older.commit()
    old = as_git_sees(view)
    run("sh", "-ec", "echo ours >> older", cwd=view)
    if flags:
        run("sh", "-ec", "echo ours | tee -a changed removed open; mv d e", cwd=view)
    plain(mount, 'cd "$1"; echo theirs > changed; rm removed; echo theirs > d/new')
    with open(mount / "open", "w", buffering=1) as file:
        file.write("theirs\n")
        patch, _ = assert_applies(view, old, workdir / "copy")
    assert "theirs" not in patch


def test_what_git_cannot_express_is_said(mount, workdir):
    plain(mount, '''cd "$1"; mkdir emptied gone kept; mkfifo old-pipe; mkdir .git
        for f in touched private owned tagged linked emptied/f kept/f kept/g; do echo > $f; done''')
    old = as_git_sees(mount.path)
    view = begin(mount)
    run("sh", "-ec", '''touch touched; chmod 600 private; chown 12:34 owned; mkdir new; rmdir gone
        setfattr -n user.a -v 1 tagged; ln linked twin; rm emptied/f kept/f old-pipe; mkfifo pipe
        echo hook > .git/hook; echo > set-uid; chmod 4755 set-uid; chmod 700 kept''', cwd=view)
    new = as_git_sees(view)
    del new[".git/hook"]
    _, said = assert_applies(view, old, workdir / "copy", new)
    assert dict(line.removeprefix("pactfs: ").split(": not in the patch: ")
                for line in said.splitlines()) == {
        ".git/hook": "git refuses this name", "emptied": "an empty directory",
        "gone": "the removal of an empty directory", "kept": "the mode 0700",
        "new": "an empty directory", "old-pipe": "the removal of a special file",
        "owned": "the owner 12:34", "pipe": "a special file", "private": "the mode 0600",
        "set-uid": "the mode 4755", "tagged": "its extended attributes or ACL",
        "touched": "its times, which are all that changed", "twin": "that it is a hard link"}


def test_review_shows_a_change_that_keeps_the_size_and_the_time(mounts, anyone):
    mount = mounts(user=anyone)
    plain(mount, 'cd "$1"; echo limit=1 > f; touch -d @1000 f')
    script = 'cd "$1"; echo limit=2 > f; touch -d @1000 f; mkdir .git; echo hook > .git/hook'
    shown = shell(mount, script, "--review", input="p\ny\n").stdout
    assert "-limit=1\n+limit=2\n" in shown and "+hook\n" in shown


def test_people_are_shown_a_binary_change_as_one_line(mount):
    line = "Binary files /dev/null and b/f differ"
    script = r'''{ seq 9000; printf '\0'; } > "$1/f"'''
    assert shell(mount, script, "--review", input="p\n", status=1).stdout.endswith(line + "\n")
    view = begin(mount)
    run("sh", "-ec", script, "sh", view)
    terminal = Terminal("pactfs", "diff", view, "--patch")
    terminal.expect("new file mode 100644\r\n" + line)
    assert terminal.wait() == 0


@pytest.mark.parametrize("script", [
    "ln -sfn b link", "rm link", "ln -s a new", "rm empty", ": > new", ": > a", "echo 1 > empty",
    "mv a c; echo more >> c", "chmod +x a", "rm link; echo text > link", "ln -sf b a"])
def test_patch_applies_it_as_it_does_git_s_own(mounts, user, workdir, script):
    mount = mounts(user=user)
    plain(mount, 'cd "$1"; echo a > a; echo b > b; : > empty; ln -s a link')
    check_out(mount.call(as_git_sees, mount.path), workdir / "copy")
    view = begin(mount)
    run("sh", "-ec", script, cwd=view, user=user)
    patch = pactfs("diff", view, "--patch", user=user).stdout
    run("patch", "-p1", "--batch", cwd=workdir / "copy", input=patch)
    assert as_git_sees(workdir / "copy") == mount.call(as_git_sees, view)


@pytest.mark.parametrize("repository", [".", "below"])
@pytest.mark.parametrize("hash_name", ["sha1", "sha256"])
def test_git_applies_a_binary_change_whatever_its_hash(mounts, user, workdir, hash_name,
                                                       repository):
    mount = mounts(user=user)
    plain(mount, rf'''cd "$1"; git init -q --object-format={hash_name} {repository}; cd {repository}
        printf '\0a' | tee changed removed; ln -s a link; : > empty; git add .''')
    shell(mount, rf'''cd "$1/{repository}"; printf b >> changed; rm removed empty; ln -sf b link
        mkdir -p d/e; printf '\0c' > d/e/added''', "--in", "t")
    strip = 1 if repository == "." else 2
    plain(mount, f'''cd "$1"; pactfs diff t --patch > {workdir}/patch
        git -C {repository} apply -p{strip} --index {workdir}/patch
        diff -r --no-dereference -x .git . .pactfs/txn/t''')
