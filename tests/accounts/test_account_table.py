"""One module writes `tallyd.accounts`."""

import re

from tests.harness import ROOT

WRITE = re.compile(
    r"""(UPDATE|INTO|DELETE\s+FROM|TRUNCATE|COPY)[\s"]+((ONLY|TABLE)\s+)?tallyd\.accounts\b"""
    r"""|_to_table\(\s*["']accounts["']""",
    re.IGNORECASE,
)


def test_only_the_account_table_module_writes_accounts():
    writers = {
        file.relative_to(ROOT).as_posix()
        for folder in ("tallyd", "worker", "schedules", "jobs", "billing")
        for file in (ROOT / folder).rglob("*.py")
        if WRITE.search(file.read_text("utf-8"))
    }
    assert writers == {"billing/entitlements/account_table.py"}
