"""The console's pages on the whole deployment: jobs, parked work, revenue, webhooks and mail."""

from datetime import UTC, datetime

from fastapi import Request, Response
from fastapi.responses import HTMLResponse

from billing.journal import dismiss_alert, list_alerts
from billing.notices.outbox import get_email, list_emails
from billing.reports.revenue import revenue
from billing.subscriptions.webhooks.event_log import list_events
from jobs import find_job, job_names
from tallyd.pages.charts import stacked_chart
from tallyd.pages.console.auth import Form, Ops
from tallyd.pages.console.layout import ROWS, console_router, redirect, show
from worker import parked, runs, status
from worker.metrics import read_health

router = console_router()

# Most jobs end within this, so the page that follows "Run now" has the result.
WAIT_SECONDS = 1.5

# A young business's charts start with its first revenue, but are no narrower than this.
FEWEST_MONTHS = 6

# Operators write their own templates, so a mail gets no script, no origin and no remote image, even
# when it is opened outside its frame.
_MAIL_POLICY = (
    "sandbox allow-popups allow-popups-to-escape-sandbox; "
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'self'"
)


def _needs_no_arguments(job: str) -> bool:
    return not any(field.is_required() for field in find_job(job).arguments.model_fields.values())


@router.get("")
async def overview(request: Request, ctx: Ops) -> Response:
    return await show(
        request,
        ctx,
        "overview",
        vitals=await read_health(ctx),
        alerts=await list_alerts(ctx, ROWS),
        jobs=await status.job_statuses(ctx),
        runnable=list(filter(_needs_no_arguments, job_names())),
    )


@router.get("/jobs/{job}")
async def job_runs(request: Request, ctx: Ops, job: str) -> Response:
    recent = await status.recent_runs(ctx, job, ROWS)
    runnable = _needs_no_arguments(job)
    return await show(request, ctx, "job", job=find_job(job), runs=recent, runnable=runnable)


@router.post("/jobs/{job}")
async def run_now(request: Request, ctx: Ops, job: str) -> Response:
    await status.wait_for_run(ctx, await runs.request(ctx, job, {}), WAIT_SECONDS)
    return redirect(request, f"console/jobs/{job}")


@router.get("/parked")
async def parked_work(request: Request, ctx: Ops) -> Response:
    return await show(request, ctx, "parked", parked=await parked.list_parked(ctx))


@router.post("/parked/retry")
async def retry(request: Request, ctx: Ops, form: Form) -> Response:
    await parked.retry(ctx, [form.get("id", "")])
    return redirect(request, "console/parked?done=retried")


@router.post("/parked/drop")
async def drop(request: Request, ctx: Ops, form: Form) -> Response:
    await parked.drop(ctx, [form.get("id", "")])
    return redirect(request, "console/parked?done=dropped")


@router.post("/alerts/dismiss")
async def dismiss(request: Request, ctx: Ops, form: Form) -> Response:
    await dismiss_alert(ctx, form.get("id", ""))
    return redirect(request, "console?done=dismissed")


@router.get("/revenue")
async def revenue_page(
    request: Request, ctx: Ops, currency: str = "", months: int = 12
) -> Response:
    found = await revenue(ctx, currency, months)
    first = next((n for n, month in enumerate(found.months) if month.mrr or month.churn), months)
    shown = found.months[max(min(first, months - FEWEST_MONTHS), 0) :]
    dates = [datetime.strptime(month.month, "%Y-%m").replace(tzinfo=UTC) for month in shown]
    moves = [
        {"new": m.new, "expansion": m.expansion, "contraction": -m.contraction, "churn": -m.churn}
        for m in shown
    ]
    return await show(
        request,
        ctx,
        "revenue",
        revenue=found,
        months=list(zip(dates, shown, strict=True)),
        totals=stacked_chart(dates, [{"mrr": month.mrr} for month in shown]),
        moves=stacked_chart(dates, moves),
    )


@router.get("/webhooks")
async def webhooks(request: Request, ctx: Ops) -> Response:
    events, path = await list_events(ctx, limit=ROWS), ctx.settings.webhook_path
    return await show(request, ctx, "webhooks", events=events, path=path)


@router.get("/mail")
async def mails(request: Request, ctx: Ops, account: str = "") -> Response:
    found = await list_emails(ctx, account or None, ROWS)
    return await show(request, ctx, "mails", mails=found, account=account)


@router.get("/mail/{id}")
async def mail(request: Request, ctx: Ops, id: int) -> Response:
    return await show(request, ctx, "mail", mail=await get_email(ctx, id))


@router.get("/mail/{id}/html")
async def preview(ctx: Ops, id: int) -> Response:
    found = await get_email(ctx, id)
    return HTMLResponse(
        f'{found.html or ""}<base target="_blank">',
        headers={"Content-Security-Policy": _MAIL_POLICY},
    )
