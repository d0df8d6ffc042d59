"""Follows a page of the manual as its reader would.

A block that comes after "Save this as `NAME`:" is written to that file. In a `console` block, each
`$` line is run, and the lines below it must appear in its output, in order, with `…` for any text.
"""

import re
import subprocess
import sys
from pathlib import Path

from tests.harness import ROOT, VARIABLES, process_environment

STEP = re.compile(
    r"(?:[Ss]ave\s+this\s+as\s+`(?P<file>[^`]+)`:\n\n)?^```(?P<language>\w*)\n(?P<body>.*?)^```",
    re.DOTALL | re.MULTILINE,
)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
NO_MAIL_SERVICE = {"RESEND_API_URL": VARIABLES["RESEND_API_URL"]}


class Reader:
    def __init__(self, spawn, folder):
        self.spawn, self.folder = spawn, folder
        self.printed, self.checked = "", 0
        self.environment = process_environment(NO_MAIL_SERVICE)
        self.environment["PATH"] = f"{Path(sys.executable).parent}:{self.environment['PATH']}"

    def follow(self, page):
        """Returns how many lines of output it compared."""
        for step in STEP.finditer((ROOT / page).read_text()):
            if step["file"]:
                (self.folder / step["file"]).write_text(step["body"])
            elif step["language"] == "console":
                for command, shown in COMMAND.findall(step["body"]):
                    self.run(command)
                    self.compare(command, shown)
        return self.checked

    def run(self, command):
        if command == "tallyd up --sandbox":
            variables = dict.fromkeys(VARIABLES) | NO_MAIL_SERVICE
            self.printed = self.spawn("up", flags=["--sandbox"], **variables).log
            return
        kept = self.folder / ".environment"
        done = subprocess.run(
            ["bash", "-e", "-c", f"{command}\nenv -0 > {kept.name}"],
            cwd=self.folder,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, f"$ {command}\n{done.stdout}"
        self.environment = dict(line.split("=", 1) for line in kept.read_text().split("\0") if line)
        self.printed = done.stdout

    def compare(self, command, shown):
        lines = (" ".join(line.split()) for line in self.printed.splitlines())
        for expected in filter(str.strip, shown.splitlines()):
            pattern = ".*".join(map(re.escape, " ".join(expected.split()).split("…")))
            assert any(re.fullmatch(pattern, line) for line in lines), (
                f"$ {command}\nThe page shows:\n{expected}\nIt printed:\n{self.printed}"
            )
            self.checked += 1
