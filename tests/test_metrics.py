import re

from prometheus_client.parser import text_string_to_metric_families

from billing.plumbing.queue import enqueue
from tests.harness import ADMIN, ROOT
from tests.standins import StripeStandIn
from worker import runs
from worker.status import wait_until_idle


def parsed(response):
    assert response.status_code == 200, response.text
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in text_string_to_metric_families(response.text)
        for sample in family.samples
    }


async def scrape(system):
    return parsed(await system.http.get("/metrics", headers=ADMIN))


async def test_metrics_need_the_admin_key(system):
    assert (await system.http.get("/metrics")).status_code == 403
    assert (await system.http.get("/metrics", headers={"Authorization": ""})).status_code == 401


async def test_waiting_work_shows_until_a_worker_has_done_it(system):
    await system.create()
    await system.use(14_000)
    await system.advance("10m")
    await system.http.post("/v1/usage", json={"workspace": "acme", "meter": "events"})
    await enqueue(system.redis, "no_such_job", "1")

    before = await scrape(system)
    assert before["tallyd_workers",] == 0
    assert before["tallyd_queue_depth",] == before["tallyd_stream_depth",] == 1
    assert before["tallyd_stream_lag_seconds",] > 0
    assert before["tallyd_outbox_pending",] >= 1
    assert before["tallyd_outbox_age_seconds",] >= 600
    assert before["tallyd_schedule_seconds_since_success", "expire_trials"] == float("inf")

    await system.run_until_idle()
    await system.advance("30m")
    after = await scrape(system)
    assert after["tallyd_stream_depth",] == after["tallyd_outbox_age_seconds",] == 0
    assert after["tallyd_parked",] == 1
    assert 1800 <= after["tallyd_schedule_seconds_since_success", "expire_trials"] < 2400


async def test_drift_is_that_of_the_last_real_run(system):
    await system.create()
    await system.use(10)
    await system.db.execute("UPDATE tallyd.counters SET used = 99")
    await system.run_until_idle()
    await runs.request(system.ctx, "recompute_counters", {}, dry_run=True)
    await system.run_until_idle()
    found = await scrape(system)
    assert found["tallyd_drift_found", "recompute_counters"] == found["tallyd_ops_alerts",] == 1

    await runs.request(system.ctx, "recompute_counters", {})
    await system.run_until_idle()
    assert (await scrape(system))["tallyd_drift_found", "recompute_counters"] == 0


async def test_a_subscription_that_the_mirror_had_wrong_is_drift(start):
    with StripeStandIn() as stripe:
        system = await start(STRIPE_SECRET_KEY=stripe.api_key, STRIPE_API_BASE=stripe.url)
        stripe.add_price("price_growth", 2900, "month")
        customer = stripe.create_customer("acme@example.com")
        stripe.subscribe(customer, "price_growth", metadata={"user_id": "acme"})
        await system.run_until_idle()
        await system.db.execute("UPDATE tallyd.subscriptions SET status = 'canceled'")
        await runs.request(system.ctx, "reconcile_subscriptions", {})
        await system.run_until_idle()
    assert (await scrape(system))["tallyd_drift_found", "reconcile_subscriptions"] == 1


async def test_a_process_without_a_worker_reports_for_all_workers(system, spawn, urls):
    workers = [spawn("worker", **urls) for _ in range(2)]
    for _ in range(20):
        await runs.request(system.ctx, "expire_trials", {})
    await wait_until_idle(system.ctx, 60)
    assert (await scrape(system))["tallyd_workers",] == 2
    for worker in workers:
        worker.stop()

    found = await scrape(system)
    assert found["tallyd_workers",] == 0
    # The twenty, and the schedule's own.
    assert found["tallyd_job_attempts_total", "expire_trials", "done"] == 21
    assert found["tallyd_job_duration_seconds_bucket", "expire_trials", "+Inf"] == 21
    assert found["tallyd_job_duration_seconds_sum", "expire_trials"] > 0


async def test_the_docs_name_every_metric_and_no_other(system):
    text = (await system.http.get("/metrics", headers=ADMIN)).text
    documented = re.findall(r"tallyd_\w+", (ROOT / "docs/operations/monitoring.md").read_text())
    assert set(documented) == set(re.findall(r"# TYPE (\w+)", text))
