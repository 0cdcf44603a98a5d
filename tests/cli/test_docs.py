"""The commands in the README, the manual and --help run as they are written."""

import re

import pytest

from cli.helpers import COMMANDS, run_page, run_script, script_of
from harness import SOURCE, pactfs

MANUAL = SOURCE / "docs/reference/man"
MARKDOWN = [SOURCE / "README.md", *sorted(SOURCE.glob("docs/*/*.md"))]
PAGES = [str(page.relative_to(SOURCE)) for page in (*MARKDOWN, *sorted(MANUAL.glob("*.scd")))
         if re.search("^(```sh|# EXAMPLES)$", page.read_text(), re.M)
         and page.parent.name != "guide"]

MOUNTED = "pactfs mount --create data.img data -o max_size=16M\n"
BACKED_UP = MOUNTED + """
for day in monday tuesday; do date > data/$day; pactfs snapshot create data $day; done
pactfs backup data monday > monday.full
pactfs backup data tuesday --since monday > tuesday.inc
"""
UNMOUNTED = BACKED_UP + "pactfs umount data\n"
UNMOUNT_ALL = """
cd
for dir in data new project; do if mountpoint -q $dir; then pactfs umount $dir; fi; done
"""


@pytest.mark.parametrize("page", PAGES)
def test_page(page, workdir, syslog, client_env, user):
    run_page(page, workdir / "home", user, client_env)


def test_guide_in_one_sitting(workdir, syslog, client_env, user):
    """test_copies.py runs the page that is left out."""
    pages = ("start", "undo", "trying", "landing", "recover")
    script = "".join(script_of(SOURCE / f"docs/guide/{name}.md") for name in pages)
    run_script(script, workdir / "home", user, client_env)


@pytest.mark.parametrize("command", COMMANDS)
def test_example_in_help(command, workdir, syslog):
    example = pactfs(command, "--help").stdout.partition("\nExample:\n")[2]
    assert f"pactfs {command} " in example
    setting = {"mkfs": "", "mount": "", "adopt": "", "eject": "", "backup": BACKED_UP,
               "restore": UNMOUNTED, "export": UNMOUNTED,
               "fsck": UNMOUNTED, "turn": MOUNTED + "cd data\n"}.get(command, MOUNTED)
    run_script(setting + example + UNMOUNT_ALL, workdir / "home")


def test_manual_has_every_option():
    manual = "".join(page.read_text() for page in MANUAL.glob("*.scd"))
    for command in COMMANDS:
        text = pactfs(command, "--help").stdout
        assert f"*pactfs {command}*" in manual
        for option in re.findall(r"(?:^  |, )(--?[a-z-]+)", text.partition("Options:")[2], re.M):
            assert option in ("-h", "--help") or f"*{option}*" in manual, (command, option)
    for setting in re.findall(r"^  (\w+)=", pactfs("mount", "--help").stdout, re.M):
        assert f"*{setting}*=" in manual


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return ["", *(re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings)]


def test_links_lead_somewhere():
    links = [(page.parent / name if name else page, anchor) for page in MARKDOWN
             for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text())]
    links += [(MANUAL.parent / name, "") for page in MANUAL.glob("*.scd")
              for name in re.findall(r"[\w-]+\.md\b", page.read_text())]
    assert links
    assert [(str(page), anchor) for page, anchor in links
            if not page.exists() or anchor not in anchors_of(page)] == []
