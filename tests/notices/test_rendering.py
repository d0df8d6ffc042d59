import subprocess
import sys

import pytest

from billing.catalog.loader import parse_catalog
from billing.notices.outbox import list_emails
from billing.notices.rendering import BrokenTemplate, render
from billing.plumbing.settings import load_settings
from tests.harness import catalog_text, process_environment
from worker import parked

WHEN = "2027-01-31T09:30:00Z"
QUOTA = {"meter": "queries", "plan": "team", "limit": 10_000, "threshold": 80, "resets_at": WHEN}
FAILED = {"invoice": "in_1", "attempt": 2, "next_attempt_at": None, "invoice_url": None}
OWED = FAILED | {"amount": 2900, "currency": "usd"}
TRIAL = {"trial_plan": "team", "trial_ends_at": WHEN}


def mail(kind, data, account="acme", **variables):
    settings = load_settings({"APP_URL": "https://app.example.com"} | variables)
    return render(settings, parse_catalog(catalog_text("grace"), {}), kind, account, data)


@pytest.mark.parametrize(
    ("kind", "data", "says"),
    [
        ("quota_warning", QUOTA | {"used": 8_250, "cap": 11_000}, ["8,250", "11,000", "09:30 UTC"]),
        ("quota_warning", QUOTA | {"used": 8_000, "cap": 10_000, "resets_at": None}, ["not reset"]),
        ("quota_exceeded", QUOTA | {"used": 10_000, "cap": 11_000}, ["keep going up to 11,000"]),
        ("quota_exceeded", QUOTA | {"used": 1, "limit": 0, "cap": 0}, ["is blocked for now"]),
        ("trial_ending", TRIAL, ["Team", "January 31, 2027", "keep your access"]),
        ("trial_expired", TRIAL | {"plan": None}, ["access is paused"]),
        ("trial_expired", TRIAL | {"plan": "enterprise"}, ["now on the", "Enterprise"]),
        ("payment_failed", FAILED | {"amount": 129_900, "currency": "usd"}, ["$1,299.00"]),
        ("payment_failed", FAILED | {"amount": 5000, "currency": "jpy"}, ["¥5,000"]),
        ("payment_failed", FAILED | {"amount": 50_000, "currency": "isk"}, ["ISK500"]),
        ("payment_failed", OWED | {"overdue": True}, ["is overdue", "pay the invoice."]),
        ("payment_failed", OWED | {"voided": True}, ["To keep your plan, subscribe again"]),
        ("payment_failed", OWED | {"access": "suspended"}, ["get your plan back, pay the"]),
        ("payment_failed", OWED | {"access": "ended"}, ["subscription has ended"]),
        ("payment_failed", OWED | {"access_ends_at": WHEN}, ["plan ends on January 31, 2027"]),
        (
            "trial_ending",
            TRIAL | {"subscription": "sub_1", "renews": True},
            ["you will be charged"],
        ),
        ("trial_ending", TRIAL | {"subscription": "sub_1", "renews": False}, ["not be charged"]),
        ("deletion_warning", {"delete_after": WHEN}, ["January 31, 2027", "subscribe again"]),
    ],
)
def test_text_and_html_both_give_the_facts(kind, data, says):
    rendered = mail(kind, data)
    assert "Query Assistant" in rendered.subject
    for words in [*says, "https://app.example.com"]:
        assert words in rendered.text and words in rendered.html
    assert "href" not in mail(kind, data, APP_URL=None).html


@pytest.mark.parametrize("kind", ["quota_warning", "quota_exceeded"])
def test_no_refusal_is_announced_while_nothing_is_enforced(kind):
    rendered = mail(kind, QUOTA | {"used": 11_000, "cap": 11_000}, TALLYD_ENFORCE="false")
    assert "refused" not in rendered.text + rendered.html


def test_users_text_stays_text(tmp_path):
    (tmp_path / "payment_failed.txt").write_text("For {{ account }}\n\nBody")
    data = FAILED | {"amount": 1, "currency": "usd", "invoice_url": "javascript:void(0)"}
    rendered = mail("payment_failed", data, "<b>a\r\x1b\u2028Bcc: x", TALLYD_TEMPLATES=tmp_path)
    assert rendered.subject == "For <b>a  Bcc: x"
    assert "&lt;b&gt;a" in rendered.html and "<b>" not in rendered.html
    assert "javascript" not in rendered.html


@pytest.mark.parametrize(
    "line", ["{% if %}", "{{ nothing }}", "{{ account.__class__ }}", "{% include '../x' %}"]
)
def test_a_broken_template_names_its_place(tmp_path, line):
    (tmp_path / "trial_ending.html").write_text(f"<p>\n{line}")
    with pytest.raises(BrokenTemplate, match=r"trial_ending\.html, line 2: "):
        mail("trial_ending", TRIAL, TALLYD_TEMPLATES=tmp_path)


async def test_a_mended_template_is_used_on_retry(start, write, tmp_path):
    system = await start(TALLYD_TEMPLATES=str(tmp_path / "mail"))
    await system.cli("emails", "templates", "mail")
    (file := tmp_path / "mail" / "trial_ending.txt").write_text("Hello\n{{ acount }}")
    await write(system, "a")
    await write(system, "b", kind="deletion_warning", data={"delete_after": WHEN})
    await system.run("send_notices")
    assert [m.state for m in await list_emails(system.ctx)] == ["kept", "parked"]

    file.write_text("Hello\nDear {{ account }}")
    await parked.retry(system.ctx, ["notice-1"])
    await system.run("send_notices")
    [listed] = await system.cli("emails", "--kind", "trial_ending", "--state", "kept", "--json")
    assert (listed["to"], listed["subject"]) == ("a@example.com", "Hello")
    assert "Dear a" in await system.cli("emails", "show", "notice-1")


async def test_without_a_key_the_sdk_is_not_loaded(system, write):
    await write(system, "a")
    script = """
import sys, jobs.send_notices as job, tallyd.cli.context as cli
print(cli.call(job.run, job.Which()).email.kept.count, "resend" in sys.modules)
"""
    environment = process_environment(system.variables)
    said = subprocess.check_output(
        [sys.executable, "-c", script], env=environment, cwd=system.folder
    )
    assert said.split() == [b"1", b"False"]


async def test_mail_has_the_accounts_name_and_its_locale_or_else_the_catalogs(start, write):
    system = await start('locale = "de-DE"\n' + catalog_text("pooled"))
    owed = FAILED | {"amount": 129_900, "currency": "eur", "next_attempt_at": WHEN}
    await write(system, "a", "b", kind="payment_failed", data=owed)
    await system.http.put("/v1/accounts/b", json={"name": "Fern & <Clay>", "locale": "en_GB"})
    await system.run("send_notices")
    british, german = await list_emails(system.ctx)
    assert "1.299,00\xa0€" in german.text and "31. Januar 2027" in german.html
    assert "€1,299.00" in british.text and "31 January 2027" in british.html
    assert "account Fern & <Clay>." in british.text and "Fern &amp; &lt;Clay&gt;" in british.html
