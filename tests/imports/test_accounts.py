import io
from itertools import permutations

import pytest

from billing.errors import InvalidInput
from billing.imports import accounts as account_importing
from billing.imports.account_reader import AccountReader
from billing.imports.files.tables import Options
from tests.harness import ADMIN
from tests.imports.files import accounts, history, mail_after_every_job
from tests.stripe.scenes import deliver, invoice_event, standing, sub_event

ACME = "/v1/accounts/acme"
FILE = """id,email,name,workspaces,created_at,trial_ends_at,customer,plan
acme,a@example.com,Acme,shop-a | shop-b,2025-03-10T08:00:00Z,2025-03-17,cus_1,
"""
# 22 windows of 30 days after its creation.
WINDOW = {"start": "2026-12-30T08:00:00Z", "end": "2027-01-29T08:00:00Z"}


async def everything(system):
    tables = ("audit", "notices", "workspaces", "customers", "accounts")
    return [sorted(map(str, await system.db.fetch(f"SELECT * FROM tallyd.{t}"))) for t in tables]


@pytest.mark.parametrize("metadata", [{"user_id": "acme"}, {}], ids=["named", "unnamed"])
@pytest.mark.parametrize("order", ["".join(order) for order in permutations("asu")])
async def test_accounts_stripe_and_usage_give_one_result_in_any_order(system, order, metadata):
    rows = "shop-a,events,90000,2026-12-31\nshop-b,events,7,2026-12-30 07:59"
    steps = {
        "a": lambda: accounts(system, FILE),
        "s": lambda: deliver(system, sub_event("created", 0, metadata=metadata)),
        "u": lambda: history(system, rows, "workspace,meter,quantity,at", no_mail=True),
    }
    for step in order:
        await steps[step]()
    account = await system.account()
    assert (account["status"], account["plan"], account["window"]) == ("active", "growth", WINDOW)
    assert (account["name"], account["workspaces"]) == ("Acme", ["shop-a", "shop-b"])
    assert system.gate.check("shop-b", meter="events").used == 90_000
    # A plan that Stripe brings last is news, and so is the usage that stands against it.
    news = [("acme", "quota_warning")] if order[-1] == "s" else []
    assert await mail_after_every_job(system) == news


async def test_only_the_file_gives_a_trial_and_nothing_is_said_of_the_past(system):
    text = "id,created_at,trial_ends_at,plan\n" + "".join(
        f"{row}\n"
        for row in (
            "free,2020-01-01,,",
            "lapsed,2020-01-01,2020-01-08,",
            "trying,2026-12-25,2027-01-08,",
            "deal,2020-01-01,,Pro",
        )
    )
    done = await accounts(system, text)
    assert (done.created, done.without_plan.first) == (4, ["free", "lapsed"])
    assert [await standing(system, id) for id in ("free", "lapsed", "trying", "deal")] == [
        ("none", None),
        ("expired", None),
        ("trialing", "starter"),
        ("active", "pro"),
    ]
    assert await mail_after_every_job(system) == []
    assert {kind for _, kind in await system.notices("app")} == {"account.changed"}
    assert (await system.http.post("/v1/accounts/lapsed/trial")).status_code == 409
    await system.advance("100d")
    assert await mail_after_every_job(system) == [("trying", "trial_expired")]


async def test_the_same_file_again_changes_nothing_and_undoes_nothing(system):
    text = FILE + "beta,b@example.com,,,2026-12-25,2027-01-03,,\n"
    await accounts(system, text)
    await system.http.put(ACME, json={"email": "new@example.com"})
    await system.http.delete(f"{ACME}/workspaces/shop-b")
    await system.advance("1h")
    before = await everything(system)
    done = await accounts(system, text.replace(",", ";"))
    assert (done.created, done.updated, done.unchanged, done.bad) == (0, 0, 2, 0)
    assert await everything(system) == before


async def test_a_file_corrects_an_account_that_the_app_registered_as_new(system):
    await system.create("acme", "shop-a")
    await history(system, "shop-a,events,9000,2026-12-31", "workspace,meter,quantity,at")
    assert await system.used() == 0
    assert (await accounts(system, FILE)).updated == 1
    account = await system.account()
    assert (account["status"], account["window"]) == ("expired", WINDOW)
    assert await system.used() == 9000
    await system.advance("8d")
    assert await mail_after_every_job(system) == []


async def test_usage_and_failed_payments_that_waited_are_taken_in_without_mail(system):
    await deliver(system, sub_event("created", 0, metadata={}), invoice_event("payment_failed", 1))
    await system.use(100_000, "shop-a")
    done = await accounts(system, FILE)
    assert (done.over_quota.first, (await system.account())["payment_failed"]) == (["acme"], True)
    await system.run("aggregate_usage")
    assert (await system.used(), await mail_after_every_job(system)) == (100_000, [])


async def test_a_bad_row_costs_only_itself_and_leaves_nothing_behind(system):
    await system.create("other", "taken")
    await system.create("gone")
    await system.http.delete("/v1/accounts/gone", headers=ADMIN)
    await deliver(system, sub_event("created", 0, metadata={"user_id": "other"}))
    bad = {
        "a,,taken,,,": "'taken' belongs to another account",
        "b,,,,cus_1,": "cus_1 is linked to the account 'other'",
        "c,,,,,groth": "Did you mean 'growth'?",
        "d,,,2031-01-01,,": "created_at is too far in the future",
        "e,nobody,,,,": "not an email address",
        "f,,,soon,,": "created_at must be a time",
        "ok0,,,,,": "the id 'ok0' is on line 2 already",
        "g,,ok0,,,": "'ok0' belongs to another account",
        "h,,,,12 34,": "customer must be a Stripe id",
        "gone,,,,,": "was erased",
        ",a@example.com,,,,": "id is required",
        "Total,,,,,": "a totals row",
        "Exported today": "has 1 cell(s)",
    }
    rows = "".join(f"ok{n},,,2026-01-01,,\n{row}\n" for n, row in enumerate(bad))
    done = await accounts(system, f"id,email,workspaces,created_at,customer,plan\n{rows}")
    assert [each.line for each in done.first_bad_lines] == list(range(3, 3 + 2 * len(bad), 2))
    for each, cause in zip(done.first_bad_lines, bad.values(), strict=True):
        assert cause in each.error
    assert await system.db.fetchval("SELECT count(*) FROM tallyd.accounts") == len(bad) + 1
    assert done.created == len(bad)


async def test_other_titles_and_json_are_understood_and_a_likely_date_is_not_dropped(system):
    await accounts(system, "Account ID;E-Mail;Created;Notes\n17;a@example.com;10.03.2025;x\n")
    await accounts(system, '[{"id": 18, "workspaces": [1, "b"], "created_at": 1741564800}]')
    first, second = await system.account("17"), await system.account("18")
    assert first["created_at"] == second["created_at"] == "2025-03-10T00:00:00Z"
    assert (first["email"], second["workspaces"]) == ("a@example.com", ["1", "b"])
    with pytest.raises(InvalidInput, match="--column 'signed_up=created_at'"):
        await accounts(system, "id,signed_up\n19,2025-03-10\n")
    done = await accounts(
        system, 'id,workspaces,created_at\na,"x,y",2025-03-10\nb,,\n', strict=True
    )
    assert (done.created, done.bad) == (0, 2)


async def test_a_customer_that_looks_like_none_gets_a_warning(system):
    text = "id,customer\na,sub_1\nb,None\nc,cus_1\n"
    strict = await accounts(system, text, strict=True)
    assert (strict.created, [each.line for each in strict.first_bad_lines]) == (1, [2, 3])
    done = await accounts(system, text)
    assert (done.created, done.warnings) == (2, 2) and "'sub_1'" in done.first_warnings[0].warning


@pytest.mark.parametrize("count", [2, 102])
async def test_with_a_key_each_account_arrives_with_its_subscription(start, stripe, count):
    system = await start(STRIPE_SECRET_KEY=stripe.api_key, STRIPE_API_BASE=stripe.url)
    customers = [stripe.create_customer(f"{n}@example.com") for n in range(count + 1)]
    for customer in (*customers[:2], customers[-1]):
        stripe.subscribe(customer, "price_pro")
    ids = [customer["id"] for customer in customers[:-1]]
    done = await accounts(
        system, "id,customer\n" + "".join(f"a{n},{c}\n" for n, c in enumerate(ids))
    )
    assert [await standing(system, id) for id in ("a0", "a1")] == [("active", "pro")] * 2
    assert done.customers_without_subscription.first == ids[2:]
    assert await system.db.fetchval("SELECT count(*) FROM tallyd.subscriptions") == 2


async def test_accounts_are_imported_while_stripe_is_away_and_get_their_plan_next_time(
    start, stripe
):
    system = await start(STRIPE_SECRET_KEY=stripe.api_key, STRIPE_API_BASE=stripe.url)
    stripe.subscribe(customer := stripe.create_customer("a@example.com"), "price_pro")
    stripe.fail_next(403)
    text = f"id,customer\nacme,{customer['id']}\n"
    done = await accounts(system, text)
    assert (done.created, done.stripe_error[:14]) == (1, "Stripe refused")
    assert (await accounts(system, text)).stripe_error is None
    assert await standing(system) == ("active", "pro")


async def test_a_dry_run_shows_what_each_account_would_get_and_changes_nothing(system):
    await deliver(system, sub_event("created", 0, metadata={}))
    await system.use(120_000, "shop-b")
    (system.folder / "accounts.csv").write_text(FILE + "free,,,,2020-01-01,,,\n")
    before, command = await everything(system), ("account", "import", "accounts.csv")
    said = await system.cli(*command, "--dry-run")
    assert "acme: created; active, plan growth;" in said and "120,000 of 100,000" in said
    assert "1 without a plan: free." in said and "1 at or over quota: acme." in said
    shown = await system.cli(*command, "--dry-run", "--json")
    assert await everything(system) == before
    assert (await system.cli(*command, "--json"))["created"] == shown["created"] == 2
    for row in shown["rows"]:
        account = await system.account(row["id"])
        assert all(row[key] == account[key] for key in ("status", "plan", "window", "meters"))


@pytest.mark.parametrize(
    ("body", "status", "ends"),
    [
        ({"trial": False}, "none", None),
        ({"created_at": "2025-03-10", "trial": False}, "none", None),
        ({"created_at": "2025-03-10"}, "expired", "2025-03-17T00:00:00Z"),
        ({"created_at": "2026-12-30T01:00:00+01:00"}, "trialing", "2027-01-06T00:00:00Z"),
        ({"trial_ends_at": "2027-02-01T00:00:00Z"}, "trialing", "2027-02-01T00:00:00Z"),
    ],
)
async def test_a_put_takes_the_past_once(system, body, status, ends):
    first = (await system.http.put(ACME, json=body)).json()
    assert (first["status"], first["trial_ends_at"]) == (status, ends)
    later = {"created_at": "2020-01-01", "trial_ends_at": "2030-01-01"}
    assert (await system.http.put(ACME, json=later)).json() == first
    assert await mail_after_every_job(system) == []


async def test_a_put_gives_its_past_to_an_account_that_stripe_has_named(system):
    await deliver(system, sub_event("created", 0))
    account = (await system.http.put(ACME, json={"created_at": "2025-03-10T08:00:00Z"})).json()
    assert (account["plan"], account["window"], account["trial_ends_at"]) == (
        "growth",
        WINDOW,
        None,
    )


async def test_a_put_with_a_customer_needs_the_admin_key_and_a_free_customer(start, stripe):
    system = await start(STRIPE_SECRET_KEY=stripe.api_key, STRIPE_API_BASE=stripe.url)
    stripe.subscribe(customer := stripe.create_customer("a@example.com"), "price_pro")
    body, put = {"customer": customer["id"]}, system.http.put
    assert (await put(ACME, json=body)).status_code == 403
    assert (await put(ACME, json={"customer": "cus_typo"}, headers=ADMIN)).status_code == 404
    assert (await put(ACME, json=body, headers=ADMIN)).json()["plan"] == "pro"
    taken = await put("/v1/accounts/beta", json=body, headers=ADMIN)
    assert (taken.status_code, taken.json()["error"]) == (409, "customer_taken")
    assert (await system.http.get("/v1/accounts/beta")).status_code == 404


@pytest.mark.parametrize(
    "body",
    [
        {"created_at": "2031-01-01"},
        {"created_at": "0001-01-01T00:00:00+05:00"},
        {"created_at": "yesterday"},
        {"trial_ends_at": "9999-12-31"},
        {"trial_ends_at": "2027-02-01", "trial": False},
    ],
)
async def test_a_put_with_an_impossible_past_names_the_field(system, body):
    response = await system.http.put(ACME, json=body)
    assert response.status_code == 422 and next(iter(body)) in response.json()["message"]


async def test_batches_that_run_concurrently_are_reported_in_the_file_s_order(system, monkeypatch):
    monkeypatch.setattr(account_importing, "BATCH", 4)
    await system.create("acme", "w1", "w9", "w21")
    text = "id,workspaces\n" + "".join(f"a{n},w{n}\n" for n in range(22))
    shown, lines, refused = [], [], []

    def after_batch(count, remarks):
        lines.append(count)
        refused.extend(remark.line for remark in remarks)

    reader = AccountReader(io.BytesIO(text.encode()), Options())
    done = await account_importing.import_accounts(system.ctx, reader, after_batch, shown.extend)
    assert [each.id for each in shown] == [f"a{n}" for n in range(22) if n not in (1, 9, 21)]
    assert (done.created, lines, refused) == (19, [4, 4, 4, 4, 4, 2], [3, 11, 23])
