"""The lines of a patch, and what finding them costs."""

import os
import re
import shutil

from harness import pactfs, run


def edited(rng, lines, kinds):
    lines = list(lines)
    for _ in range(rng.randint(1, 6)):
        at = rng.randint(0, len(lines))
        lines[at:at + rng.randint(0, 4)] = [rng.randrange(kinds) for _ in range(rng.randint(0, 4))]
    return lines


def text_of(rng, lines):
    text = "".join(f"{line}\n" for line in lines)
    return text[:-1] if rng.random() < 0.2 else text


def patch_between(mount, workdir, pairs):
    """Checks that git makes the new texts of the old with it. No program is there to help."""
    old, new = workdir / "old", workdir / "new"
    for side, home in enumerate([old, new]):
        home.mkdir()
        for number, pair in enumerate(pairs):
            (home / str(number)).write_text(pair[side])
    shutil.copytree(old, mount / "d")
    with mount.begin() as txn:
        shutil.copytree(new, txn / "d", dirs_exist_ok=True)
        patch = run("env", "PATH=", shutil.which("pactfs"), "diff", txn.path, "--patch").stdout
    (workdir / "patch").write_text(patch)
    shutil.copytree(old, workdir / "d")
    run("git", "apply", "patch", cwd=workdir)
    run("diff", "-r", workdir / "d", new)
    return patch


def changed_lines(patch):
    return len(re.findall(r"^[-+]\d", patch, re.MULTILINE))


def test_random_edits_apply_and_are_the_fewest(mount, workdir, rng):
    pairs = []
    for kinds in [2, 5, 1000] * 50:
        lines = [rng.randrange(kinds) for _ in range(rng.choice([0, 1, 5, 60]))]
        pairs.append((text_of(rng, lines), text_of(rng, edited(rng, lines, kinds))))
    patch = patch_between(mount, workdir, pairs)
    fewest = run("diff", "-ru", "--minimal", "old", "new", cwd=workdir, status=1).stdout
    assert changed_lines(patch) == changed_lines(fewest)


def test_more_edits_than_one_search_takes(mount, workdir, rng):
    lines = [f"{number}\n" for number in range(6000)]
    pairs = [("".join(lines), "".join(rng.sample(lines, len(lines)))),
             ("".join(lines), "1\n0\n" * 5000), ("2\n1\n" * 5000, "1\n2\n2\n1\n")]
    assert patch_between(mount, workdir, pairs)


def test_system_calls_grow_with_the_depth_and_no_faster(mount, workdir):
    def calls(depth):
        with mount.begin() as txn:
            below = f"{depth}" + "/dddddddddddddddddddd" * depth
            run("sh", "-ec", f"mkdir -p {below}; find {depth} -empty -execdir "
                "sh -c 'echo deep > $0/f' {} ';'", cwd=txn.path)
            patch = run("strace", "-fo", workdir / "trace", "-E", "ASAN_OPTIONS=detect_leaks=0",
                        "pactfs", "diff", txn.path, "--patch").stdout
            assert f"+++ b/{below}/f\n@@ -0,0 +1 @@\n+deep\n" in patch
            assert "1 insertion(+)" in pactfs("diff", txn.path, "--stat").stdout
        return (workdir / "trace").read_text().count(os.linesep)

    assert calls(300) < 4 * calls(100)
