"""A program written against a release still finds every name, and can pass every argument."""

import dataclasses
import inspect
import re
from importlib import import_module
from operator import attrgetter

import pytest

import tallyd_client.testing
from billing.context import open_context
from tests.harness import ROOT
from tests.upgrade.released_client import CLIENTS

# As they were released: the parameters of a function, or the fields of a dataclass.
SIGNATURES = {
    "billing.context:open_context": "settings cause",
    "billing.context:Context": "settings pool redis cause dry_run",
    "billing.context:Context.because": "self cause dry_run",
    "billing.context:Context.service": "self make",
    "billing.context:Context.transaction": "self by_key",
    "billing.context:Context.catalog_by_id": "self db catalog_id",
    "billing.context:Context.now": "self",
    "billing.context:Context.catalog": "self",
    "billing.context:Transaction": "db now catalog",
    "billing.settings:load_settings": "variables",
    "billing.settings:environment": "",
    "billing.plumbing.settings:load_settings": "variables",
    "billing.plumbing.settings:environment": "",
    "billing.changes:changing": "ctx",
    "billing.changes:Change": "db now catalog journal updates",
    "billing.changes:Change.lock": "self ids",
    "billing.changes:Change.lock_one": "self account_id",
    "billing.changes:Change.touch": "self account_id usage_only",
    "billing.errors:BillingError": "code message",
    "billing.errors:InvalidInput": "code message",
    "billing.errors:NotFound": "code message",
    "billing.errors:Conflict": "code message",
    "billing.errors:NotConfigured": "code message",
    "billing.errors:ConfigError": "message",
    "billing.errors:PassingFault": "code message retry_after",
    "billing.errors:suggestion": "name known",
}


def assert_takes(function, names):
    """In the same places, and with nothing new that a caller must give."""
    now = inspect.signature(function).parameters
    assert set(names) <= set(now), function
    positional = [name for name in names if now[name].kind != now[name].KEYWORD_ONLY]
    assert list(now)[: len(positional)] == positional, function
    for new in (now[name] for name in now if name not in names):
        assert new.default is not new.empty or new.kind in (new.VAR_KEYWORD, new.VAR_POSITIONAL)


@pytest.mark.parametrize("path", SIGNATURES)
def test_what_a_job_uses_keeps_its_arguments(path):
    module, _, names = path.partition(":")
    found = import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    assert_takes(found, SIGNATURES[path].split())


@pytest.mark.parametrize("module", ["billing.settings", "billing.plumbing.settings"])
async def test_a_script_opens_a_context_with_the_settings_of_either_release(
    module, system, monkeypatch
):
    await system.create("acme")
    monkeypatch.chdir(system.folder)
    for name in ("DATABASE_URL", "REDIS_URL"):
        monkeypatch.setenv(name, system.variables[name])
    names = import_module(module)
    settings = names.load_settings(names.environment())
    assert isinstance(settings, names.Settings)
    async with open_context(settings) as ctx, ctx.transaction() as tx:
        assert await tx.db.fetchval("SELECT count(*) FROM tallyd.standings") == 1


@pytest.mark.parametrize(
    ("version", "name"),
    [(version, name) for version, client in CLIENTS.items() for name in client.__all__]
    + [("0.2.0", "testing.FakeGate")],
)
def test_the_client_keeps_every_method_argument_and_field(version, name):
    then, now = map(attrgetter(name), (CLIENTS[version], tallyd_client))
    if dataclasses.is_dataclass(then):
        assert_takes(now, [field.name for field in dataclasses.fields(then)])
    for member, old in inspect.getmembers(then):
        if member[0] == "_" and member not in ("__enter__", "__aenter__", "__bool__"):
            continue
        new = getattr(now, member)
        if inspect.isfunction(old) or inspect.ismethod(old):
            before, after = (inspect.signature(each).parameters for each in (old, new))
            assert_takes(new, list(before))
            assert inspect.iscoroutinefunction(old) == inspect.iscoroutinefunction(new)
            for was in before.values():
                assert after[was.name].kind in (was.kind, was.POSITIONAL_OR_KEYWORD)
                assert was.default in (was.empty, after[was.name].default), (member, was)


def test_the_manual_lists_the_released_names_and_each_exists():
    table = re.findall(
        r"^\| `([\w.]+)` \| (.*) \|$",
        (ROOT / "docs/guides/write-your-own-jobs.md").read_text(),
        re.M,
    )
    listed = {(module, name) for module, names in table for name in re.findall(r"`(\w+)`", names)}
    for client in CLIENTS.values():
        assert {("tallyd_client", name) for name in client.__all__} < listed
    assert {("billing.settings", n) for n in ("Settings", "load_settings", "environment")} < listed
    assert {("jobs", "Arguments"), ("billing.changes", "changing")} < listed
    # That one reads the environment when it is imported, and has tests of its own.
    for module, name in listed - {("worker.settings", "WorkerSettings")}:
        assert hasattr(import_module(module), name), (module, name)
