"""tallyd beside a Stripe stand-in that has the pooled catalog's prices, on one clock."""

import json
import re
from datetime import UTC, datetime

from billing.catalog.products import catalog_prices
from tests.harness import ADMIN, catalog_text
from tests.standins import StripeStandIn

AMOUNTS = {"starter": 900, "growth": 2900, "pro": 7900}


class Shop:
    customer = None

    @classmethod
    async def open(cls, start, catalog="pooled", keyed=True, **variables):
        shop, stripe = cls(), StripeStandIn(now=datetime(2027, 1, 1, tzinfo=UTC)).__enter__()
        if keyed:
            variables |= {"STRIPE_SECRET_KEY": stripe.api_key, "STRIPE_API_BASE": stripe.url}
        shop.stripe, shop.system = stripe, await start(catalog, **variables)
        shop.system.stack.push(stripe)
        for plan, amount in AMOUNTS.items():
            stripe.add_price(f"price_{plan}", amount)
            stripe.add_price(f"price_{plan}_annual", amount * 10, "year")
        shop.catalog = catalog
        await shop.system.create("acme")
        return shop

    @classmethod
    async def with_seats(cls, start, keyed=True, proration="always_invoice", text=None):
        """examples/seats.toml, with each of its prices as price_KEY or price_KEY_INTERVAL."""
        text = (text or catalog_text("seats")).replace('"always_invoice"', f'"{proration}"')
        text = re.sub(r"\$\{STRIPE_(\w+)\}", lambda found: found[1].lower(), text)
        shop = await cls.open(start, text, keyed)
        for entry in catalog_prices(await shop.system.ctx.catalog()):
            every = {"interval": "month", "interval_count": entry.months}
            shop.stripe.add_price(entry.offer.prices[0], entry.offer.amount, recurring=every)
        return shop

    async def set_addon(self, addon, quantity, expect=200):
        path = f"/v1/accounts/acme/addons/{addon}"
        response = await self.system.http.put(path, json={"quantity": quantity})
        assert response.status_code == expect, response.text
        return response.json()

    @property
    def charged(self):
        return [invoice["amount_due"] for invoice in self.stripe.all("invoice")]

    async def renew(self, span="32d"):
        await self.advance(span)
        await self.deliver()
        return await self.system.account()

    async def post(self, action, expect=200, account="acme", **body):
        response = await self.system.http.post(
            f"/v1/accounts/{account}/{action}",
            json=body,
            headers=ADMIN if action == "refund" else None,
        )
        assert response.status_code == expect, response.text
        return response.json()

    def subscribe(self, price="price_growth", account="acme", customer=None, **options):
        """As in the dashboard, for the customer of the last one unless another is given."""
        self.customer = customer or self.customer or self.stripe.create_customer()
        made = self.stripe.subscribe(self.customer, price, metadata={"user_id": account}, **options)
        self.id = made["id"]
        return made

    async def buy(self, plan="growth", **more):
        """No webhook is delivered, so each action has to find the subscription itself."""
        await self.post("checkout", plan=plan, **more)
        session = self.stripe.complete_checkout(self.stripe.all("checkout.session")[-1])
        self.id, self.customer = session["subscription"], session["customer"]

    @property
    def subscription(self):
        return self.stripe.get(self.id)

    @property
    def prices(self):
        return [item["price"]["id"] for item in self.subscription["items"]["data"]]

    async def advance(self, span):
        await self.system.advance(span)
        self.stripe.advance(await self.system.ctx.now())

    async def deliver(self, events=None):
        for event in self.stripe.take() if events is None else events:
            await self.system.run(
                "process_webhook", event_id=event["id"], payload=json.dumps(event)
            )

    async def flagged(self, account="acme"):
        return (await self.system.account(account))["payment_failed"]

    async def told(self, kind, channel="email"):
        """The data of each notice of this kind."""
        query = "SELECT data FROM tallyd.notices WHERE channel = $1 AND kind = $2 ORDER BY id"
        return [row[0] for row in await self.system.db.fetch(query, channel, kind)]

    async def timeline(self):
        rows = await self.system.db.fetch("SELECT kind FROM tallyd.audit ORDER BY id")
        return [row[0] for row in rows]

    async def alerts(self):
        rows = await self.system.db.fetch("SELECT key FROM tallyd.ops_alerts ORDER BY key")
        return [row[0].partition(":")[0] for row in rows]

    async def invoices(self):
        return (await self.system.http.get("/v1/accounts/acme/invoices")).json()["rows"]

    async def last_mail(self):
        await self.system.run("send_notices")
        query = "SELECT text_body FROM tallyd.notices WHERE channel = 'email' ORDER BY id DESC"
        return " ".join((await self.system.db.fetchval(query)).split())

    @property
    def balance(self):
        return self.stripe.get(self.customer)["balance"]
