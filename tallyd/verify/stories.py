"""The stories of `tallyd stripe verify`. To add one, write a function under `@story`.

Its name is the check's, and its docstring says what it proves. It gets an account of its own, and
the catalog in `scratch.py`.
"""

from collections.abc import Awaitable, Callable
from datetime import timedelta

from billing.accounts.adjustments import extend_trial
from billing.accounts.overview import show_account
from billing.accounts.registration import register
from billing.purchases.addons import set_addon
from billing.purchases.cancellation import cancel, resume
from billing.purchases.checkout import portal_url
from billing.purchases.moves import move_plan
from billing.purchases.plan_change import change_plan
from billing.purchases.previews import preview
from billing.purchases.refunds import refund
from billing.retention.erasure import erase
from billing.stripe.models import INSTANCE_KEY, PRICE_ID
from billing.subscriptions.invoices.records import list_invoices
from tallyd.verify.rehearsal import (
    DECLINES,
    NEEDS_AUTHENTICATION,
    RETURN_URL,
    Rehearsal,
    Skipped,
    same,
)
from tallyd.verify.scratch import CATALOG, scratch_catalog

Story = Callable[[Rehearsal], Awaitable[None]]
STORIES: list[Story] = []
BASIC, PLUS, TEAM, EXTRA = "verify_basic", "verify_plus", "verify_team", "verify_extra"


def story(play: Story) -> Story:
    STORIES.append(play)
    return play


async def setup(run: Rehearsal) -> None:
    """`stripe setup` makes products, prices and a portal configuration."""
    await run.set_up(await run.ctx.catalog())


@story
async def checkout(run: Rehearsal) -> None:
    """A new customer gets a Checkout for a plan, one for a pack, and a link to the portal."""
    await run.sign_up()
    for amount, order in ((1000, {"plan": BASIC}), (700, {"pack": "verify_pack"})):
        session = await run.open_checkout(**order)
        same("the Checkout's total", amount, session["amount_total"])
        same("its installation", run.name, session["metadata"].get(INSTANCE_KEY))
        await run.post(f"checkout/sessions/{session['id']}/expire")
    await portal_url(run.ctx, run.account, RETURN_URL)


@story
async def subscribing(run: Rehearsal) -> None:
    """A paid subscription gives the account its plan."""
    await run.subscribe(BASIC)
    await run.expect(plan=BASIC, interval="monthly", meters__events__limit=1000)
    same("the payments", [1000], await run.paid())


@story
async def renewal(run: Rehearsal) -> None:
    """A renewal is charged, and tallyd has its invoice."""
    await run.subscribe(BASIC)
    await run.pass_period_end()
    await run.expect(status="active", payment_failed=False)
    same("the payments", [1000, 1000], await run.paid())
    copies = [each.amount_paid for each in await list_invoices(run.ctx, run.account)]
    same("the payments that tallyd has", copies, await run.paid())


async def _change_as_previewed(run: Rehearsal, plan: str | None, seats: int | None = None) -> None:
    await run.pass_time(days=10)
    before = await run.paid()
    quoted = await preview(run.ctx, run.account, plan, quantity=seats)
    # A change of interval is prorated from the moment at which Stripe gets it.
    if not (plan or "").endswith("_annual"):
        await run.pass_time(hours=2)
    await change_plan(run.ctx, run.account, plan, quantity=seats)
    same("the payments, by the preview,", [*before, quoted.amount_due_now], await run.paid())


@story
async def upgrade(run: Rehearsal) -> None:
    """An upgrade takes effect at once, and is charged what its preview said."""
    await run.subscribe(BASIC)
    await _change_as_previewed(run, PLUS)
    await run.expect(plan=PLUS)


@story
async def prorated_upgrade(run: Rehearsal) -> None:
    """An upgrade adds quota for the rest of the window, and the next window has all of it."""
    await run.subscribe(BASIC)
    window = (await show_account(run.ctx, run.account)).window
    await run.advance_to(window.start + (window.end - window.start) * 3 / 4)
    await change_plan(run.ctx, run.account, PLUS)
    # Before its event is applied, which a test clock dates by the real time.
    limit = (await show_account(run.ctx, run.account)).meters["events"].limit or 0
    same("the quota, to the nearest hundred,", 2000, round(limit, -2))
    await run.pass_period_end()
    await run.expect(plan=PLUS, meters__events__limit=5000)


@story
async def withheld_quota(run: Rehearsal) -> None:
    """A declined renewal leaves the plan and takes its quota, which returns with the payment."""
    await run.subscribe(BASIC)
    await run.use_card(DECLINES)
    await run.pass_period_end()
    await run.expect(plan=BASIC, quota_withheld=True, meters__events__limit=0)
    await run.pay_open_invoice()
    await run.expect(payment_failed=False, meters__events__limit=1000)


@story
async def upgrade_to_annual(run: Rehearsal) -> None:
    """A change to yearly billing is charged what its preview said."""
    await run.subscribe(BASIC)
    await _change_as_previewed(run, f"{PLUS}_annual")
    await run.expect(plan=PLUS, interval="annual")


@story
async def downgrade_under_ending_coupon(run: Rehearsal) -> None:
    """A downgrade waits for the period's end, also when a coupon ends then."""
    coupon = await run.create("coupons", percent_off=50, duration="repeating", duration_in_months=1)
    await run.subscribe(PLUS, discounts=[{"coupon": coupon["id"]}])
    await run.pass_time(days=1)
    await change_plan(run.ctx, run.account, BASIC)
    await run.expect(plan=PLUS, pending_change__plan=BASIC)
    await run.pass_period_end()
    await run.expect(plan=BASIC, pending_change=None)
    same("the payments", [1500, 1000], await run.paid())


@story
async def moved_plan(run: Rehearsal) -> None:
    """A move waits for the renewal, keeps a discount, and is charged what it announced."""
    coupon = await run.create("coupons", percent_off=50, duration="forever")
    await run.subscribe(BASIC, discounts=[{"coupon": coupon["id"]}])
    # A move needs an address. No job runs here, so nothing is sent to it and Stripe never gets it.
    await register(run.ctx, run.account, "verify@example.com")
    moved = await move_plan(run.ctx, BASIC, PLUS)
    outcomes = [
        (each.amount, each.reason) for each in (*moved.scheduled, *moved.waiting, *moved.skipped)
    ]
    same("the amount announced, and any obstacle,", [(1500, None)], outcomes)
    await run.expect(plan=BASIC, pending_change__plan=PLUS)
    await run.pass_period_end()
    await run.expect(plan=PLUS, pending_change=None)
    same("the payments", [500, 1500], await run.paid())


@story
async def seats(run: Rehearsal) -> None:
    """More seats are charged as previewed, and fewer wait for the period's end."""
    await run.subscribe(TEAM, 3)
    await _change_as_previewed(run, None, 5)
    await run.pass_time(minutes=10)
    await change_plan(run.ctx, run.account, None, quantity=2)
    await run.expect(limits__seats=5, pending_change__quantity=2)
    await run.pass_period_end()
    await run.expect(limits__seats=2)
    same("the renewal", 2400, (await run.paid())[-1])


@story
async def addon(run: Rehearsal) -> None:
    """An add-on is charged as previewed, and lasts until the period's end once dropped."""
    await run.subscribe(BASIC)
    await run.pass_time(days=10)
    quoted = await preview(run.ctx, run.account, None, quantity=2, addon=EXTRA)
    await set_addon(run.ctx, run.account, EXTRA, 2)
    same("the payments, by the preview,", [1000, quoted.amount_due_now], await run.paid())
    await run.pass_time(minutes=10)
    await set_addon(run.ctx, run.account, EXTRA, 0)
    await run.expect(addons={EXTRA: 2}, pending_change__addons={})
    await run.pass_period_end()
    await run.expect(addons={})
    same("the renewal", 1000, (await run.paid())[-1])


@story
async def declined_renewal(run: Rehearsal) -> None:
    """A declined renewal flags the account, and paying its invoice clears the flag."""
    await run.subscribe(BASIC)
    await run.use_card(DECLINES)
    await run.pass_period_end()
    same("the payments", [1000], await run.paid())
    if (await run.get(f"subscriptions/{run.subscription}"))["status"] == "canceled":
        await run.expect(status="canceled")
        raise Skipped("This Stripe account cancels at the first failure, so nothing can recover.")
    await run.expect(payment_failed=True)
    await run.pay_open_invoice()
    await run.expect(status="active", plan=BASIC, payment_failed=False)


@story
async def three_d_secure(run: Rehearsal) -> None:
    """An upgrade that needs 3-D Secure waits, with a link, until its invoice is paid."""
    await run.subscribe(BASIC)
    await run.use_card(NEEDS_AUTHENTICATION)
    await run.pass_time(days=1)
    link = await change_plan(run.ctx, run.account, PLUS)
    same("whether the answer has a payment_url", True, bool(link))
    await run.expect(status="active", plan=BASIC)
    links = [bool(i.url) for i in await list_invoices(run.ctx, run.account) if i.status == "open"]
    same("whether each open invoice has a link", [True], links)
    # Only a browser can authenticate, so another card pays.
    await run.pay_open_invoice()
    await run.expect(plan=PLUS, payment_failed=False)


@story
async def three_d_secure_without_an_addon(run: Rehearsal) -> None:
    """An upgrade that needs 3-D Secure and drops an add-on is charged what its preview said."""
    await run.subscribe(BASIC)
    for quantity in (2, 0):
        await set_addon(run.ctx, run.account, EXTRA, quantity)
        await run.pass_time(days=1)
    await run.use_card(NEEDS_AUTHENTICATION)
    quoted = await preview(run.ctx, run.account, f"{PLUS}_annual")
    link = await change_plan(run.ctx, run.account, f"{PLUS}_annual")
    same("whether the answer has a payment_url", True, bool(link))
    await run.pay_open_invoice()
    await run.expect(plan=PLUS, addons={})
    same("the payment, by the preview,", quoted.amount_due_now, (await run.paid())[-1])


@story
async def cancelling(run: Rehearsal) -> None:
    """A cancellation can be revoked. One that stands ends the plan with its period."""
    await run.subscribe(BASIC)
    await cancel(run.ctx, run.account)
    await resume(run.ctx, run.account)
    await run.expect(subscription__cancel_at=None)
    await run.pass_time(minutes=10)
    await cancel(run.ctx, run.account)
    await run.expect(status="active")
    await run.pass_period_end()
    await run.expect(status="canceled")
    same("the payments", [1000], await run.paid())


@story
async def cancelling_at_once(run: Rehearsal) -> None:
    """Cancelling at once ends the plan, and credits the unused time."""
    await run.subscribe(PLUS)
    await run.pass_time(days=10)
    await cancel(run.ctx, run.account, immediately=True)
    await run.expect(status="canceled")
    same("whether an invoice credits", True, any(i["total"] < 0 for i in await run.invoices()))


async def _refund(run: Rehearsal, amount: int) -> None:
    same("the refund", amount, (await refund(run.ctx, run.account)).amount)
    charges = (await run.get("charges", customer=run.customer))["data"]
    same("the refunded amounts", [amount], [each["amount_refunded"] for each in charges])
    await run.expect(status="canceled")


@story
async def money_back(run: Rehearsal) -> None:
    """A refund in the first days gives the whole payment back, and ends the plan."""
    await run.subscribe(PLUS)
    await run.pass_time(days=3)
    await _refund(run, 3000)


@story
async def annual_refund(run: Rehearsal) -> None:
    """A yearly plan's refund gives back its unused months."""
    await run.subscribe(f"{PLUS}_annual")
    await run.advance_to(await run.ctx.now() + timedelta(days=45))
    await _refund(run, 25_000)


@story
async def second_currency(run: Rehearsal) -> None:
    """A subscriber in euros stays in euros: in an upgrade, a downgrade, a pack and the revenue."""
    await run.sign_up()
    await run.add_customer()
    await run.complete(await run.open_checkout(BASIC, currency="eur"))
    await run.expect(subscription__currency="eur", subscription__amount=900)
    await _change_as_previewed(run, PLUS)
    pack = await run.open_checkout(pack="verify_pack")
    same("the pack's price", (600, "eur"), (pack["amount_total"], pack["currency"]))
    await run.post(f"checkout/sessions/{pack['id']}/expire")
    await run.pass_time(minutes=10)
    await change_plan(run.ctx, run.account, BASIC)
    await run.pass_period_end()
    await run.expect(plan=BASIC)
    same("the renewal", 900, (await run.paid())[-1])


@story
async def adding_a_currency(run: Rehearsal) -> None:
    """`stripe setup` adds a currency to a price, which keeps those that it had."""
    await run.sign_up()
    session = await run.open_checkout(BASIC)
    await run.post(f"checkout/sessions/{session['id']}/expire")
    more = CATALOG.replace("eur = 900", "eur = 900, gbp = 800")
    await run.set_up(scratch_catalog(run.ctx.settings, more))
    price = await run.get(f"prices/{session['metadata'][PRICE_ID]}", expand=["currency_options"])
    amounts = {code: each["unit_amount"] for code, each in price["currency_options"].items()}
    same("the amounts", {"usd": 1000, "eur": 900, "gbp": 800}, amounts)


@story
async def promotion_code(run: Rehearsal) -> None:
    """Checkout applies a promotion code, and is in the account's language."""
    coupon = await run.create("coupons", percent_off=25)
    code = await run.post("promotion_codes", promotion={"type": "coupon", "coupon": coupon["id"]})
    await run.sign_up(locale="de_AT")
    session = await run.open_checkout(BASIC, promotion_code=code["code"])
    same("the total and the locale", (750, "de"), (session["amount_total"], session["locale"]))
    await run.post(f"checkout/sessions/{session['id']}/expire")


@story
async def trial_at_checkout(run: Rehearsal) -> None:
    """The first Checkout starts a trial, which is charged for at its end. The next starts none."""
    await run.sign_up(trial=True)
    await run.add_customer()
    session = await run.open_checkout(PLUS)
    same("the first Checkout's total", 0, session["amount_total"])
    await run.complete(session, trial_period_days=14)
    await run.expect(status="trialing", plan=PLUS)
    await run.pass_period_end()
    await run.expect(status="active")
    same("the payments", [3000], await run.paid())
    await cancel(run.ctx, run.account, immediately=True)
    session = await run.open_checkout(PLUS)
    same("the next Checkout's subtotal", 3000, session["amount_subtotal"])
    await run.post(f"checkout/sessions/{session['id']}/expire")


@story
async def remaining_trial_days(run: Rehearsal) -> None:
    """Checkout charges nothing during tallyd's trial, with one day of it left or with ten."""
    await run.sign_up()
    for days in (1, 9):
        await extend_trial(run.ctx, run.account, days, "stripe verify")
        session = await run.open_checkout(PLUS)
        same("the Checkout's total", 0, session["amount_total"])
        await run.post(f"checkout/sessions/{session['id']}/expire")


@story
async def erasing(run: Rehearsal) -> None:
    """Erasing an account cancels its subscription."""
    await run.subscribe(BASIC)
    await erase(run.ctx, run.account)
    same("the status", "canceled", (await run.get(f"subscriptions/{run.subscription}"))["status"])


@story
async def preview_with_a_schedule(run: Rehearsal) -> None:
    """While a downgrade is scheduled, an upgrade is still charged what its preview said."""
    await run.subscribe(PLUS)
    await change_plan(run.ctx, run.account, BASIC)
    await _change_as_previewed(run, f"{PLUS}_annual")
    await run.expect(interval="annual", pending_change=None)


@story
async def seats_on_an_archived_price(run: Rehearsal) -> None:
    """Seats on an archived price can be raised at once, and lowered at the period's end."""
    await run.subscribe(TEAM, 3)
    price = (await run.get(f"subscriptions/{run.subscription}"))["metadata"][PRICE_ID]
    await run.post(f"prices/{price}", active=False)
    try:
        await _change_as_previewed(run, None, 4)
        await change_plan(run.ctx, run.account, None, quantity=2)
        await run.expect(quantity=4, pending_change__quantity=2)
    finally:
        await run.post(f"prices/{price}", active=True)


@story
async def portal_with_a_quarterly_price(run: Rehearsal) -> None:
    """`stripe setup` can configure the portal for seats that are sold monthly and quarterly."""
    both = CATALOG.replace(
        'per_seat = "seats"', 'per_seat = "seats"\nquarterly = { amount = 3300 }'
    )
    await run.set_up(scratch_catalog(run.ctx.settings, both))


@story
async def portal_seats_on_an_older_price(run: Rehearsal) -> None:
    """A subscriber on an older price can change seats in the portal."""
    raise Skipped("The portal's pages need a browser. Try it by hand after changing an amount.")
