"""Checks of the configuration: API keys, mail, the app's webhook, warehouses and old clients."""

from collections.abc import AsyncIterator
from email.utils import parseaddr

from billing.accounts.profiles import is_email_address
from billing.context import Context
from billing.errors import ConfigError
from billing.notices.app_webhook import MAKE_SECRET, signing_keys, weak_secret_warning
from billing.notices.smtp import probe
from billing.usage.sources.query import SourceFailed, check_source
from tallyd.doctor.findings import Finding


async def check_keys(ctx: Context) -> AsyncIterator[Finding]:
    app, admin = ctx.settings.api_key, ctx.settings.admin_key
    fix = "Give TALLYD_API_KEY and TALLYD_ADMIN_KEY a long random value each."
    if not (app and admin):
        unset = "TALLYD_ADMIN_KEY" if app else "TALLYD_API_KEY"
        yield Finding(
            "keys", "warning", f"{unset} is not set, so the routes that need it are disabled.", fix
        )
    elif app == admin:
        yield Finding(
            "keys",
            "warning",
            "TALLYD_API_KEY and TALLYD_ADMIN_KEY are the same, so your app has admin access.",
            fix,
        )
    else:
        yield Finding("keys", "ok", "The API key and the admin key are set.")


async def check_mail(ctx: Context) -> AsyncIterator[Finding]:
    address, service = ctx.settings.email_from, ctx.settings.mail_service
    if not service:
        fix = "Set TALLYD_EMAIL_FROM, and RESEND_API_KEY or SMTP_URL."
        yield Finding(
            "mail", "warning", "Emails are stored but not sent. See them with `tallyd emails`.", fix
        )
    elif not (address and is_email_address(parseaddr(address)[1])):
        fix = "Set TALLYD_EMAIL_FROM to an address that your email provider may send from."
        yield Finding("mail", "fault", "TALLYD_EMAIL_FROM does not contain an email address.", fix)
    elif service == "SMTP" and (fault := await probe(ctx)):
        yield Finding("mail", "fault", fault, "Check SMTP_URL.")
    elif not ctx.settings.upgrade_link("", None):
        fix = "Set APP_URL, or TALLYD_UPGRADE_URL to your pricing page."
        yield Finding("mail", "warning", "Quota and trial emails have no upgrade button.", fix)
    else:
        yield Finding("mail", "ok", f"Emails are sent from {address}, through {service}.")


async def check_app_webhook(ctx: Context) -> AsyncIterator[Finding]:
    if ctx.settings.notify_url:
        try:
            weak = weak_secret_warning(signing_keys(ctx.settings))
        except ConfigError as error:
            fix = "Set TALLYD_NOTIFY_SECRET, to the same value as in the app."
            yield Finding("app webhook", "fault", error.message, fix)
        else:
            if weak:
                yield Finding("app webhook", "warning", weak, MAKE_SECRET)
            else:
                yield Finding("app webhook", "ok", "Events for the app are signed and sent.")


async def check_sources(ctx: Context) -> AsyncIterator[Finding]:
    for name, meter in (await ctx.catalog()).meters.items():
        if meter.source is None:
            continue
        try:
            await check_source(meter.source, await ctx.now())
        except SourceFailed as fault:
            fix = f"Check meters.{name}.source in the catalog, and that its server is running."
            yield Finding("sources", "fault", f"The source of {name} failed: {fault}.", fix)
        else:
            yield Finding("sources", "ok", f"The source of {name} accepts its query.")


async def check_clients(ctx: Context) -> AsyncIterator[Finding]:
    catalog = await ctx.catalog()
    used = {
        "costs": any(meter.costs for meter in catalog.meters.values()),
        "caps": bool(catalog.cap_kinds),
    }
    if rules := " and ".join(rule for rule, is_used in used.items() if is_used):
        yield Finding(
            "clients",
            "warning",
            f"The catalog has {rules}, which tallyd_client 0.1.0 does not enforce. Usage "
            "sent by that client still counts towards them. It also ignores reserved "
            "units.",
            "Make sure that every app has a newer tallyd_client, or uses the HTTP API.",
        )
    if any(kind.each != "account" for kind in catalog.adjustable_cap_kinds):
        yield Finding(
            "clients",
            "warning",
            "The catalog has adjustable caps. tallyd_client 0.2.0 and earlier ignore a setting "
            "for one user or workspace.",
            "Make sure that every app has a newer tallyd_client, or uses the HTTP API.",
        )
