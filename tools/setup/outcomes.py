"""Prints "passed NAME" or "failed NAME" for each test of a JUnit report.

A skipped test has failed, and so has a report with no test in it.
"""

import sys
from xml.etree import ElementTree


def outcomes(report: str) -> dict[str, bool]:
    passed: dict[str, bool] = {}
    for case in ElementTree.parse(report).iter("testcase"):
        name = f"{case.get('classname')}.{case.get('name')}"
        clean = not any(child.tag in ("failure", "error", "skipped") for child in case)
        passed[name] = clean and passed.get(name, True)
    return passed


def main() -> None:
    try:
        found = outcomes(sys.argv[1]) or {"no test ran": False}
    except (OSError, ElementTree.ParseError) as error:
        found = {f"no report: {error}": False}
    for name, passed in found.items():
        print("passed" if passed else "failed", name)


if __name__ == "__main__":
    main()
