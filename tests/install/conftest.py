"""New environments outside the checkout. TALLYD_TEST_PYTHON names another Python to make them with."""

import os
import subprocess
import sys
from contextlib import contextmanager

import httpx
import pytest

from tests.harness import ROOT, free_port, process_environment, until


def succeed(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Installation:
    def __init__(self, folder, *requirements, cwd=None):
        self.bin = folder / "bin"
        succeed(os.environ.get("TALLYD_TEST_PYTHON", sys.executable), "-m", "venv", folder)
        succeed(self.bin / "python", "-m", "pip", "install", *requirements, cwd=cwd or folder)

    def start(self, command, cwd, variables=None, **options):
        program, *arguments = command
        environment = process_environment(variables or {})
        return subprocess.Popen(
            [self.bin / program, *arguments], cwd=cwd, env=environment, text=True, **options
        )

    def run(self, command, cwd, variables=None, expect=0):
        """What it printed; its error output if it is expected to fail."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with self.start(command, cwd, variables, **pipes) as process:
            try:
                output, errors = process.communicate(timeout=180)
            finally:
                process.kill()
        assert process.returncode == expect and "Traceback" not in errors, output + errors
        return errors if expect else output

    @contextmanager
    def up(self, cwd, variables=None, tallyd=("tallyd",), flags=()):
        """A client of `tallyd up`, with the admin key."""
        port, log = free_port(), cwd / "up.log"
        variables = {"PORT": str(port), "TALLYD_ADMIN_KEY": "admin-key"} | (variables or {})
        with log.open("w") as output:
            process = self.start(
                [*tallyd, "up", *flags], cwd, variables, stdout=output, stderr=output
            )
        try:
            until(lambda: "tallyd is up" in log.read_text() or process.poll() is not None, 90)
            assert process.poll() is None, log.read_text()
            headers = {"Authorization": "Bearer admin-key"}
            with httpx.Client(
                base_url=f"http://127.0.0.1:{port}", headers=headers, timeout=30
            ) as http:
                yield http
        finally:
            process.terminate()
            try:
                process.wait(40)
            finally:
                process.kill()
        assert process.returncode == 0, log.read_text()


@pytest.fixture(scope="session")
def install(tmp_path_factory):
    return lambda *what, **where: Installation(tmp_path_factory.mktemp("venv"), *what, **where)


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    """Built from the source archive, so that both are known to be whole."""
    folder = tmp_path_factory.mktemp("dist")
    succeed(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    [built] = folder.glob("*.whl")
    return built


@pytest.fixture(scope="session")
def from_wheel(install, wheel):
    return install(f"{wheel}[embedded]")


@pytest.fixture(scope="session")
def from_git(install):
    head = succeed("git", "rev-parse", "HEAD", cwd=ROOT).strip()
    # The pip that comes with Python 3.11 refuses a URL without a host.
    url = ROOT.as_uri().replace("file://", "git+file://localhost", 1)
    return install(f"tallyd[embedded] @ {url}@{head}")
