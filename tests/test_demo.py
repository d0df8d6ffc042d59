import re
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx
import pytest

from tests.harness import command_line, process_environment, until


@pytest.fixture
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@pytest.mark.long
def test_the_demo_tells_its_story_and_touches_nothing_of_the_users(tmp_path, scratch):
    with socket.create_server(("127.0.0.1", 0)) as theirs:
        address = f"127.0.0.1:{theirs.getsockname()[1]}"
        variables = {
            "DATABASE_URL": f"postgresql://{address}/app",
            "REDIS_URL": f"redis://{address}",
            "STRIPE_SECRET_KEY": "sk_live_theirs",
            "RESEND_API_KEY": "re_theirs",
            "PGSSLMODE": "verify-full",
            "TMPDIR": str(scratch),
        }
        for name in ("STRIPE_API_BASE", "RESEND_API_URL", "TALLYD_NOTIFY_URL", "HTTP_PROXY"):
            variables[name] = f"http://{address}"
        (tmp_path / ".env").write_text("PORT='never closed")
        (tmp_path / "tallyd.toml").write_text("not a catalog")
        story = command_line(variables, "demo", "--json", cwd=tmp_path)
        theirs.setblocking(False)
        with pytest.raises(BlockingIOError):
            theirs.accept()
    assert sorted(path.name for path in tmp_path.iterdir()) == [".env", "tallyd.toml"]
    assert list(scratch.iterdir()) == []

    def told(source):
        return [
            (day["day"], line["account"], line["kind"])
            for day in story["days"]
            for line in day["lines"]
            if line["source"] == source
        ]

    # How often the renewal is retried before the card is replaced depends on the month's length.
    failures = [mail for mail in told("mail") if mail[2] == "payment_failed"]
    assert {account for _, account, _ in failures} == {"harbor-books"}
    assert [mail for mail in told("mail") if mail not in failures[1:]] == [
        (3, "fern-and-clay", "quota_warning"),
        (4, "fern-and-clay", "quota_exceeded"),
        (6, "paper-kites", "trial_ending"),
        (8, "paper-kites", "trial_expired"),
        (34, "harbor-books", "payment_failed"),
        (45, "fern-and-clay", "quota_warning"),
    ]
    books = [line for day in story["days"] for line in day["lines"] if "harbor" in line["account"]]
    assert [line["source"] for line in books if line["source"] != "usage"][-1] == "timeline"
    assert told("gate") == [
        (4, "fern-and-clay", "quota_exceeded"),
        (5, "fern-and-clay", "allowed"),
        (8, "paper-kites", "trial_expired"),
    ]
    assert (37, "fern-and-clay", "window_closed") in told("timeline")
    assert [(account["status"], account["plan"]) for account in story["accounts"]] == [
        ("active", "growth"),
        ("active", "growth"),
        ("trialing", "starter"),
        ("expired", None),
    ]
    assert story["parked"] == []


@pytest.mark.long
def test_a_kept_demo_serves_both_pages_until_it_is_interrupted(tmp_path, scratch):
    printed = tmp_path / "printed"
    with printed.open("w") as output:
        demo = subprocess.Popen(
            [sys.executable, "-m", "tallyd", "demo", "--keep"],
            env=process_environment({"TMPDIR": str(scratch)}),
            stdout=output,
            stderr=output,
        )
    try:
        until(lambda: "admin key" in printed.read_text() or demo.poll() is not None, 120)
        text = printed.read_text()
        found = dict(re.findall(r"^(usage page|console|admin key) +(\S+)$", text, re.MULTILINE))
        assert len(found) == 3, text
        used = re.search(r"^fern-and-clay +active +growth +([\d,]+)", text, re.MULTILINE)[1]
        with httpx.Client(trust_env=False, follow_redirects=True, timeout=30) as http:
            assert f"<b>{used}</b>" in http.get(found["usage page"]).text
            form = {"key": found["admin key"], "next": "console/accounts"}
            assert "harbor-books" in http.post(f"{found['console']}/sign-in", data=form).text
            # The mail about the trial's end has a button, which gets the account a plan.
            mails = http.get(f"{found['console']}/mail?account=paper-kites").text
            id = re.search(r"console/mail/(\d+)", mails)[1]
            mail = http.get(f"{found['console']}/mail/{id}/html").text
            button = re.search(r'href="([^"]+)"[^>]*>Choose a plan', mail)[1]
            assert "Buy Growth" in http.get(button).text
            checkout = http.post(button, data={"plan": "growth"}).url
            allowed = http.get(button).headers["content-security-policy"]
            assert f" http://127.0.0.1:{checkout.port} " in allowed
            assert "<b>Growth</b>" in http.post(checkout, data={"action": "pay"}).text
            assert "<b>Pro</b>" in http.post(button, data={"plan": "pro"}).text
            assert "<b>$137.00</b>" in http.get(f"{found['console']}/revenue").text
        demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 0
    finally:
        demo.kill()
    assert list(scratch.iterdir()) == []
