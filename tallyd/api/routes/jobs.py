"""Routes that list jobs and run them ad hoc."""

from typing import Annotated, Any

from fastapi import Body, Path, Query, Response

from tallyd.api.routing import Ctx, Rows, ops_router
from worker import runs, status
from worker.runs import Run
from worker.status import JobStatus

router = ops_router("/v1")


@router.get("/jobs")
async def list_jobs(ctx: Ctx) -> Rows[JobStatus]:
    return Rows(rows=await status.job_statuses(ctx))


@router.post(
    "/jobs/{job}",
    status_code=202,
    responses={200: {"model": Run, "description": "The run has ended."}},
)
async def run_job(
    ctx: Ctx,
    response: Response,
    job: str,
    dry_run: bool = False,
    wait: Annotated[
        float, Query(ge=0, le=60, description="How many seconds to wait for the job to finish.")
    ] = 0,
    arguments: Annotated[dict[str, Any] | None, Body()] = None,
) -> Run:
    """Runs a job, with its arguments in the body. Returns 200 if it has finished, or else 202."""
    run = await runs.request(ctx, job, arguments or {}, dry_run=dry_run)
    run = await status.wait_for_run(ctx, run, wait)
    if run.state not in runs.OPEN:
        response.status_code = 200
    return run


@router.get("/runs/{run_id}")
async def get_run(ctx: Ctx, run_id: Annotated[int, Path(ge=1, lt=2**63)]) -> Run:
    return await runs.get_run(ctx, run_id)
