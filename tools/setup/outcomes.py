"""Prints "passed NAME" or "failed NAME" for each test of a JUnit report.

A skipped test has failed, and so has a report with no test in it.
"""

import sys
from xml.etree import ElementTree


def outcomes(report: str) -> dict[str, bool]:
    try:
        cases = ElementTree.parse(report).iter("testcase")
    except (OSError, ElementTree.ParseError) as error:
        return {f"no report: {error}": False}
    passed: dict[str, bool] = {}
    for case in cases:
        name = f"{case.get('classname')}.{case.get('name')}"
        clean = not any(child.tag in ("failure", "error", "skipped") for child in case)
        passed[name] = clean and passed.get(name, True)
    return passed or {"no test ran": False}


def main() -> None:
    for name, passed in outcomes(sys.argv[1]).items():
        print("passed" if passed else "failed", name)


if __name__ == "__main__":
    main()
