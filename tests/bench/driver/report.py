"""Markdown tables, and the regions of the manual that hold them."""

import math
import re

from .bench import cpu, duration, rate
from .process import Failure

ABSENT = "–"


def number(value, suffix=""):
    """To three significant digits."""
    if value is None:
        return ABSENT
    decimals = 2 - math.floor(math.log10(abs(value))) if value else 0
    return f"{round(value, decimals):,.{min(max(decimals, 0), 4)}f}{suffix}"


def quotient(dividend, divisor):
    return dividend / divisor if dividend is not None and divisor else None


def times(ratio):
    return ABSENT if ratio is None else f"{ratio:.2f}×"


def verdict(value, *, least=None, most=None, unit="×"):
    target = f"≥ {least:g}{unit}" if most is None else f"≤ {most:g}{unit}"
    if value is None:
        return target
    met = value >= least if most is None else value <= most
    return f"{target}: {'met' if met else '**missed**'}"


def with_cpu(bench, workload, subject, measure=rate, cpu_unit=1e6):
    """The median, and in brackets the CPU time for each unit of work."""
    value = bench.median(measure, workload, subject)
    if value is None:
        return ABSENT
    return f"{number(value)} ({number(bench.median(cpu, workload, subject) * cpu_unit)})"


def against(bench, workload, subject, baseline):
    """How many times as long the subject takes, and in brackets the same for CPU time."""
    wall, used = (quotient(*(bench.median(measure, workload, name) for name in (subject, baseline)))
                  for measure in (duration, cpu))
    return ABSENT if wall is None else f"{times(wall)} ({times(used)})"


def table(header, rows):
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def without_targets(text):
    """The tables' last column, if it is that of the targets, is for developers."""
    lines, judged = [], False
    for line in text.splitlines():
        judged = line.endswith("| Target |") or (judged and line.startswith("|"))
        lines.append(line[:line.rindex("|", 0, -1) + 1] if judged else line)
    return "\n".join(lines)


def fill_region(docs, name, text):
    """Replaces what stands between the two marks of that name, in whichever page has them."""
    region = re.compile(rf"(<!-- bench:{name} -->\n).*?(<!-- /bench:{name} -->)", re.DOTALL)
    for page in sorted(docs.rglob("*.md")):
        filled, count = region.subn(
            lambda found: f"{found[1]}\n{text}\n\n{found[2]}", page.read_text("utf-8")
        )
        if count:
            page.write_text(filled, "utf-8")
            return
    raise Failure(f"no page in {docs} has the marks <!-- bench:{name} --> and its end")
