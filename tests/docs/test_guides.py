"""The commands of the tutorial and the guides print what their pages show."""

import pytest

from tests.docs.reader import Reader
from tests.harness import WEBHOOK_SECRET
from tests.standins import StripeStandIn


@pytest.mark.long
def test_the_tutorial(spawn, tmp_path):
    assert Reader(spawn, tmp_path).follow("docs/tutorial.md") >= 10


@pytest.mark.long
def test_moving_an_app_in(spawn, tmp_path):
    assert Reader(spawn, tmp_path).follow("docs/guides/move-an-app-in.md") >= 7


@pytest.mark.long
def test_capping_llm_usage(spawn, tmp_path):
    assert Reader(spawn, tmp_path).follow("docs/guides/cap-llm-usage.md") >= 7


@pytest.mark.long
@pytest.mark.timeout(400)
def test_changing_your_pricing(spawn, tmp_path):
    assert Reader(spawn, tmp_path).follow("docs/guides/change-your-pricing.md") >= 9


@pytest.mark.long
def test_selling_seats(spawn, tmp_path):
    def sandbox(reader):
        reader.open_terminal(
            STRIPE_API_BASE=stripe.url,
            STRIPE_SECRET_KEY=stripe.api_key,
            STRIPE_WEBHOOK_SECRET=WEBHOOK_SECRET,
        )

    def pay(reader):
        stripe.complete_checkout(stripe.all("checkout.session")[-1])
        stripe.deliver(f"{reader.daemon.url}/webhooks/stripe")

    with StripeStandIn(webhook_secret=WEBHOOK_SECRET) as stripe:
        reader = Reader(spawn, tmp_path)
        assert reader.follow("docs/guides/sell-seats.md", sandbox=sandbox, pay=pay) >= 7
