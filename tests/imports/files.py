"""Imports of text, in process."""

import io

from billing.imports.account_reader import AccountReader
from billing.imports.accounts import import_accounts
from billing.imports.files.tables import Options
from billing.imports.usage import UsageReader, import_usage

MAILING_JOBS = ("expire_trials", "send_quota_alerts", "roll_over_windows", "apply_retention")


async def accounts(system, text, **options):
    reader = AccountReader(io.BytesIO(text.encode()), Options(**options))
    return await import_accounts(system.ctx, reader)


async def history(system, rows, titles="workspace,meter,quantity", **options):
    reader = UsageReader(io.BytesIO(f"{titles}\n{rows}".encode()), Options())
    return await import_usage(system.ctx, reader, **options)


async def mail_after_every_job(system):
    for job in MAILING_JOBS:
        await system.run(job)
    return await system.notices()
