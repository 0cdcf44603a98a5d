"""Reviews, partial and forced commits and partial undos at random, judged only by their paths.

The judge knows what the user knows: the trees before and after, and the lines that were shown.
"""

import collections
import os

import pytest

from history.helpers import at, entries, listed, plain, record
from history.model import rounds_until
from named.helpers import named, step, view
from replay.paths import START, lines_in, look, review, script, shown, within


def differing(one, other):
    return {path for path in one.keys() | other.keys() if one.get(path) != other.get(path)}


def parents(path):
    return [path[:i] for i, character in enumerate(path) if character == "/"]


def apply(before, after, chosen):
    """The tree that these lines of the diff from `before` to `after` make, with new parents."""
    moves = {line.source: line.path for line in chosen if line.source}
    gone = {line.path for line in chosen if line.status == "D"}
    tree = {}
    for path, node in before.items():
        if path in gone and path not in moves:
            continue
        top = next((each for each in [path, *reversed(parents(path))] if each in moves), None)
        tree[moves[top] + path[len(top):] if top else path] = node
    for line in chosen:
        if line.status != "D":
            tree[line.path] = after[line.path]
    for path in list(tree):
        tree.update({each: after[each] for each in parents(path) if each not in tree})
    return tree


def judge_only(before, after, lines, paths, result):
    ends = [end for line in lines if line.source for end in line[1:]
            if within(line.source, paths) or within(line.path, paths)]
    staying = [line.source for line in lines if line.source not in ends]
    for path in before.keys() | after.keys() | result.keys():
        if within(path, paths):
            assert result.get(path) == after.get(path) or within(path, staying), path
        elif result.get(path) != before.get(path) and not within(path, ends):
            assert path not in before and result[path].is_dir, path
            assert any(path in parents(each) for each in paths + ends), path
    kept = {node.data for node in result.values()}
    for path, node in before.items():
        assert node.is_dir or node.data in kept or within(path, paths + ends), path


def judge_except(before, after, lines, paths, result):
    for path in before.keys() | result.keys():
        if within(path, paths):
            assert result.get(path) == before.get(path), path
    moved = [end for line in lines if line.source for end in line[1:]]
    for path in differing(result, after):
        spared = any(path in parents(each) for each in paths)
        assert within(path, paths + moved) or spared or result.get(path) == before.get(path), path
    for line in lines:
        if line.status == "A" and not within(line.path, paths + moved):
            assert line.path in result, line


def judge_against_others(base, after, lines, now, result):
    named_paths = {end for line in lines for end in line[1:] if end}
    carried = [end for line in lines if line.source and base[line.source].is_dir
               for end in line[1:]]
    for path in differing(now, result):
        is_parent = path not in now and any(path in parents(each) for each in named_paths)
        assert path in named_paths or within(path, carried) or is_parent, path
    for line in lines:
        mine = after.get(line.path)
        if line.status == "D":
            assert mine or line.path not in result or within(line.path, carried), line
        else:
            assert result[line.path].is_dir == mine.is_dir, line
            is_written = mine.data not in {node.data for node in base.values()}
            assert not is_written or result[line.path].data == mine.data, line
    kept = {node.data for node in result.values()}
    for path, node in now.items():
        is_named = path in named_paths or within(path, carried)
        assert node.is_dir or node.data in kept or is_named, path


class Game:
    def __init__(self, mount, rng):
        self.mount, self.rng, self.counts = mount, rng, collections.Counter()

    def reset(self):
        if named(self.mount):
            at(self.mount, "abort", "t")
        plain(self.mount, f"rm -rf ./*; {START}; {self.script(2)}")
        return self.look()

    def script(self, most):
        text = script(self.rng, self.rng.randint(1, most))
        print(text)
        return text

    def look(self):
        return self.mount.call(look, self.mount.path)

    def work(self, *flags):
        step(self.mount, "t", self.script(5), *flags)
        return self.mount.call(look, view(self.mount, "t") / ".pactfs/history/0/after")

    def pick(self, before, after):
        changed = sorted(differing(before, after))
        return self.rng.sample(changed, min(len(changed), self.rng.randint(1, 2)))

    def try_part(self, words, flag, paths, before):
        """Adds what a refusal asks for, if that is possible. None if it was not."""
        while True:
            print(*words, flag, *paths)
            result = at(self.mount, *words, *(w for path in paths for w in (flag, path)),
                        status=None)
            if not result.returncode:
                return result
            assert result.returncode == 1 and self.look() == before, result.stderr
            needs = listed(result, "needs")
            self.counts["refused"] += bool(needs)
            if not needs or flag == "--except":
                assert needs or "no changes" in result.stderr or "none of" in result.stderr
                return None
            assert not needs <= set(paths), result.stderr
            paths += sorted(needs - set(paths))

    def commit_in_parts(self):
        before, after = self.reset(), self.work()
        for _ in range(2):
            if not (paths := self.pick(before, after)) or not named(self.mount):
                break
            lines, flag = shown(self.mount, "t"), self.rng.choice(["--only", "--except"])
            if self.try_part(["commit", "t"], flag, paths, before):
                judge = judge_only if flag == "--only" else judge_except
                judge(before, after, lines, paths, result := self.look())
                before = result
                self.counts[flag] += 1
        if named(self.mount):
            at(self.mount, "commit", "t")
        assert self.look() == after

    def review(self):
        before, text = self.reset(), self.script(5)
        step(self.mount, "t", text)
        after = self.mount.call(look, view(self.mount, "t"))
        words = self.rng.choice([["commit", "t", "--review"],
                                 ["run", "--review", "--", "sh", "-c", text]])
        status, lines, answers, said = review(self.mount, words, lambda _: self.rng.choice("yyn"))
        print(said, answers)
        if status:
            assert status == 1 and self.look() == before
            assert not any(answers.values()) or "needs: " in said
            self.counts["refused"] += "needs: " in said
            return
        accepted = [path for path, is_accepted in answers.items() if is_accepted]

        def is_chosen(line):
            """A directory that comes or goes has no question of its own, but follows its files."""
            below = [each for path, each in answers.items() if within(path, [line.path])]
            return within(line.path, accepted) or (below and all(below))

        assert self.look() == apply(before, after, list(filter(is_chosen, lines)))
        self.counts[words[0]] += not all(answers.values())

    def against_others(self):
        base, after = self.reset(), self.work("--isolation", "snapshot")
        lines = shown(self.mount, "t")
        plain(self.mount, self.script(3))
        now = self.look()
        for flags in [], ["--force"]:
            result = at(self.mount, "commit", "t", *flags, status=None)
            if not result.returncode:
                judge_against_others(base, after, lines, now, self.look())
                self.counts["forced"] += bool(flags)
                return
            assert result.returncode == 75 and listed(result, "conflict") and self.look() == now

    def undo_in_parts(self):
        goal = self.reset()
        last = entries(self.mount)[:1]
        record(self.mount, self.script(5))
        if entries(self.mount)[:1] == last:
            return
        number, done = entries(self.mount)[0]["number"], self.look()
        before, lines = done, lines_in(at(self.mount, "undo", number, "--dry-run").stdout)
        for _ in range(2):
            if not (paths := self.pick(before, goal)):
                break
            if dry := self.try_part(["undo", number, "--dry-run"], "--only", paths, before):
                assert self.try_part(["undo", number], "--only", paths, before)
                judge_only(before, goal, lines, paths, result := self.look())
                told = [end for line in lines_in(dry.stdout) for end in line[1:]]
                assert all(within(path, told) for path in differing(before, result))
                before = result
                self.counts["undo"] += before != goal
        command = self.rng.choice(["undo", "redo"])
        if entries(self.mount)[0]["state"] != {"undo": "undone", "redo": "done"}[command]:
            at(self.mount, command, number)
        assert self.look() == (goal if command == "undo" else done)


def play(mount, rng, rounds):
    game = Game(mount, rng)
    kinds = "--only", "--except", "commit", "run", "forced", "undo", "refused"
    for _ in rounds_until(rounds, game.counts, *kinds):
        print("----")
        rng.choice([game.commit_in_parts, game.review, game.against_others, game.undo_in_parts])()
    print(game.counts)


def test_what_changes_is_what_was_shown_and_chosen(mounts, user, rng):
    play(mounts(user=user), rng, 80)


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_at_length(mounts, user, rng):
    play(mounts(user=user), rng, int(os.environ.get("PACTFS_ROUNDS", 5000)))
