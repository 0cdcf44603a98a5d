"""The recipes of docs/guide/copies.md, on every kind of file. kernels/system starts the timer."""

import json

from cli.helpers import run_script, script_of
from harness import SOURCE, assert_same_tree, describe_tree, pactfs, run
from snapshots.helpers import populate


def test_the_restored_directory_equals_the_original(workdir, syslog, user, rng):
    home = workdir / "home"
    (workdir / "files").mkdir()
    user.call(populate, user.own(workdir / "files"), rng, user)
    # restic leaves sockets out, and gives a named pipe no second name. Without root it cannot set
    # other attributes after an ACL that forbids writing.
    run("sh", "-ec", "rm socket fifo-again; chmod u+w marked; find -size +9M -delete",
        cwd=workdir / "files")
    run_script("mv ../files project\n" + script_of(SOURCE / "docs/guide/copies.md"), home, user)
    original, restored = home / "project", home / "new-machine/project"
    assert_same_tree(*(user.call(describe_tree, path) for path in (original, restored)),
                     ignore=["holes"])
    for path in original, restored:
        options = json.loads(pactfs("status", path, "--json", user=user).stdout)["options"]
        assert options["history"] == "all" and options["history_age"] == 30 * 86400
    assert pactfs("snapshot", "list", original, user=user).stdout.count("auto-") == 1
    for path in original, restored:
        pactfs("umount", path, user=user)
