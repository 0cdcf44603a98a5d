"""Several at once on one repository, as a team of agents would have them."""

import pytest

from harness import run, spawn
from history.helpers import at, plain
from named.helpers import named, pending, step

MAKEFILE = "%/program: %/main.c\n\t$(CC) -o $@ $<\n"


def make_repository(mount, files):
    for number in range(files):
        if number % 100 == 0:
            (mount / f"d{number // 100}").mkdir()
        (mount / f"d{number // 100}/{'main' if number % 100 == 0 else number}.c").write_text(
            "int main(void) { return 0; }\n")
    (mount / "Makefile").write_text(MAKEFILE)
    plain(mount, "git init -q; git add .; "
          "git -c user.name=t -c user.email= -c gc.auto=0 commit -qm t")


@pytest.mark.parametrize("files", [
    pytest.param(1000, marks=pytest.mark.bulk),
    pytest.param(100_000, marks=[pytest.mark.soak, pytest.mark.timeout(900)])])
def test_eight_edit_and_build_and_all_resume_after_a_kill(mount, files):
    make_repository(mount, files)
    homes = {f"t{n}": f"d{min(n, 6)}" for n in range(8)}  # the last two clash

    def all_at_once(script):
        children = [spawn("pactfs", "run", "--in", name, "--", "sh", "-ec", script, "sh", home,
                          10 + number, cwd=mount.path)
                    for number, (name, home) in enumerate(homes.items())]
        assert [child.wait() for child in children] == [0] * len(homes)

    all_at_once('sed -i "s/0;/$2;/" $1/main.c; make -s $1/program')
    mount.kill()
    assert named(mount.start()).keys() == homes.keys()
    all_at_once('$1/program || test $? = $2; echo "/* tested */" >> $1/main.c; make -s $1/program')

    for name, home in homes.items():
        assert pending(mount, name) == {f"M {home}/main.c", f"A {home}/program"}
    for number, (name, home) in enumerate(list(homes.items())[:7]):
        at(mount, "commit", name)
        run(mount / home / "program", status=10 + number)
    assert "d6/main.c" in at(mount, "commit", "t7", status=75).stderr
    assert list(named(mount)) == ["t7"]
    step(mount, "t7", "d6/program || test $? = 17")
