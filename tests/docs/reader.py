"""Follows a page of the manual as its reader would.

A block that comes after "Save this as `NAME`:" is written to that file. In a `console` block, each
`$` line is run, and the lines below it must appear in its output, in order, with `…` for any text.
`<!-- NAME -->` marks a step that happens elsewhere, such as paying on Stripe's page.
"""

import re
import subprocess
import sys
from pathlib import Path

from tests.harness import ROOT, VARIABLES, process_environment

STEP = re.compile(
    r"(?:[Ss]ave\s+this\s+as\s+`(?P<file>[^`]+)`:\n\n)?^```(?P<language>\w*)\n(?P<body>.*?)^```"
    r"|^<!-- (?P<elsewhere>\w+) -->",
    re.DOTALL | re.MULTILINE,
)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
NOWHERE = {name: VARIABLES[name] for name in ("STRIPE_API_BASE", "RESEND_API_URL")}


class Reader:
    def __init__(self, spawn, folder):
        self.spawn, self.folder = spawn, folder
        self.daemon, self.printed, self.checked = None, "", 0
        self.open_terminal()

    def open_terminal(self, **variables):
        self.variables = NOWHERE | variables
        self.environment = process_environment(self.variables)
        self.environment["PATH"] = f"{Path(sys.executable).parent}:{self.environment['PATH']}"

    def follow(self, page, **elsewhere):
        """Returns how many lines of output it compared."""
        for step in STEP.finditer((ROOT / page).read_text()):
            if step["elsewhere"]:
                elsewhere[step["elsewhere"]](self)
            elif step["file"]:
                (self.folder / step["file"]).write_text(step["body"])
            elif step["language"] == "console":
                for command, shown in COMMAND.findall(step["body"]):
                    self.run(command)
                    self.compare(command, shown)
        return self.checked

    def run(self, command):
        if command in ("tallyd up", "tallyd up --sandbox"):
            if self.daemon:
                self.daemon.stop()
            if flags := command.split()[2:]:
                # The sandbox brings its own address for Stripe.
                del self.variables["STRIPE_API_BASE"], self.environment["STRIPE_API_BASE"]
            self.daemon = self.spawn("up", flags=flags, **dict.fromkeys(VARIABLES) | self.variables)
            self.printed = self.daemon.log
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
