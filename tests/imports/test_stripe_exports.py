"""The titles are those of the sources that `billing/imports/stripe_exports.py` names."""

import csv
import io
import json

import pytest

from billing.errors import InvalidInput
from billing.imports.account_reader import AccountReader, AccountRow
from billing.imports.files.tables import Options
from billing.imports.usage import UsageReader
from tests.harness import catalog_text
from tests.imports.files import accounts
from tests.imports.workbooks import grid, xlsx
from tests.stripe.scenes import deliver, standing, sub_event

CUSTOMERS = """\
id,Description,Email,Name,Created (UTC),Delinquent,Plan,Status,Total Spend,user_id (metadata)
cus_1,,a@example.com,"Acme, Ltd",2026-03-14 09:30,false,pro,active,81.00,acme
cus_2,,b@example.com,Beta,2026-06-02 17:05,false,,,0.00,beta
"""
SUBSCRIPTION_TITLES = (
    "id,Customer ID,Customer Description,Customer Email,Plan,Quantity,Interval,Amount,Status,"
    "Created (UTC),Current Period End (UTC),Trial End (UTC),Customer Name,user_id (metadata)\n"
)


def subscriptions(*rows):
    return SUBSCRIPTION_TITLES + "".join(
        f"sub_{n},{customer},,a@example.com,pro,3,month,29.00,{status},2026-03-14 09:30,"
        f"2027-01-14 09:30,2027-01-14 09:30,Acme,{account}\n"
        for n, (customer, status, account) in enumerate(rows)
    )


def read(data, **options):
    data = data.encode() if isinstance(data, str) else data
    return [
        item.registration if isinstance(item, AccountRow) else item
        for item in AccountReader(io.BytesIO(data), Options(**options))
    ]


def links(data, **options):
    return [
        (item.id, item.past.customer) if hasattr(item, "id") else (item.line, item.error)
        for item in read(data, **options)
    ]


def as_json(text):
    return json.dumps(list(csv.DictReader(io.StringIO(text))))


def as_json_lines(text):
    return "\n".join(map(json.dumps, csv.DictReader(io.StringIO(text))))


def as_workbook(text):
    return xlsx(Export=grid(*csv.reader(io.StringIO(text))))


def with_semicolons_and_a_title(text):
    saved = io.StringIO()
    csv.writer(saved, delimiter=";").writerows([["Stripe"], [], *csv.reader(io.StringIO(text))])
    return saved.getvalue()


each_form = pytest.mark.parametrize(
    "form", [str, as_json, as_json_lines, as_workbook, with_semicolons_and_a_title]
)


async def test_customers_become_accounts_whose_plan_is_their_subscriptions(system):
    await deliver(system, sub_event("created", 0, metadata={}))
    said = await system.cli("account", "import", "-", "--timezone", "Asia/Tokyo", stdin=CUSTOMERS)
    assert "2 created" in said and "read as Stripe's export of customers" in said
    assert "Ignored columns: Description, Delinquent, Plan, Total Spend." in said
    account = await system.account("acme")
    assert (account["name"], account["email"]) == ("Acme, Ltd", "a@example.com")
    assert (account["plan"], account["created_at"]) == ("growth", "2026-03-14T09:30:00Z")
    stored = await system.db.fetch("SELECT id, assigned_plan FROM tallyd.accounts ORDER BY id")
    assert list(map(tuple, stored)) == [("acme", None), ("beta", None)]


async def test_the_catalog_says_which_metadata_holds_the_id(system):
    text = CUSTOMERS.replace("user_id", "team_id")
    said = await system.cli("account", "import", "-", stdin=text, expect=2)
    assert "lacks the column 'user_id (metadata)'" in said and "'team_id (metadata)'" in said
    catalog = catalog_text("pooled").replace("[stripe]", "[stripe]\naccount_key = 'team_id'")
    await system.deploy(
        catalog if "team_id" in catalog else f"{catalog}\n[stripe]\naccount_key='team_id'"
    )
    assert (await system.cli("account", "import", "-", "--json", stdin=text))["created"] == 2
    assert (await system.account("beta"))["email"] == "b@example.com"


async def test_subscriptions_give_no_plan_no_trial_and_no_date_of_their_own(system):
    await accounts(system, "id,created_at\nacme,2020-01-01\n")
    done = await accounts(system, subscriptions(("cus_1", "trialing", "acme")))
    account = await system.account()
    assert (done.updated, done.bad, done.stripe_export) == (1, 0, "subscriptions")
    assert (account["created_at"], account["trial_ends_at"]) == ("2020-01-01T00:00:00Z", None)
    assert (account["name"], await standing(system)) == ("Acme", ("none", None))
    await deliver(system, sub_event("created", 0, metadata={}))
    assert await standing(system) == ("active", "growth")


@each_form
def test_an_export_is_recognised_in_any_format(form):
    acme, beta = read(form(CUSTOMERS))
    assert (acme.id, acme.past.customer, acme.past.plan, beta.id) == ("acme", "cus_1", None, "beta")
    (acme,) = read(form(subscriptions(("cus_1", "active", "acme"))))
    assert (acme.id, acme.past.customer, acme.past.plan) == ("acme", "cus_1", None)


def test_an_account_with_several_subscriptions_gets_the_customer_that_pays():
    text = subscriptions(
        ("cus_old", "canceled", "acme"),
        ("cus_1", "active", ""),
        ("cus_1", "active", "acme"),
        ("cus_1", "past_due", "acme"),
        ("cus_2", "canceled", "gone"),
        ("cus_2", "incomplete_expired", "gone"),
    )
    assert links(text) == [("acme", "cus_1"), ("gone", "cus_2")]


def test_rows_that_contradict_each_other_or_name_no_account_are_reported():
    text = subscriptions(
        ("cus_1", "active", "acme"),
        ("cus_2", "active", "acme"),
        ("cus_1", "active", "beta"),
        ("cus_3", "active", ""),
    )
    assert links(text)[1:] == [
        (3, "the id 'acme' is on line 2 already"),
        (4, "the customer cus_1 is on line 2 already"),
        (5, "has no user_id (metadata), which gives the account's id"),
    ]
    twice = (
        CUSTOMERS.replace("active", "canceled") + "cus_3,,,,2026-07-01,false,pro,active,9,acme\n"
    )
    assert links(twice)[:2] == [("acme", "cus_3"), (2, "the id 'acme' is on line 4 already")]


@each_form
@pytest.mark.parametrize(
    "text",
    [
        "id,Email,Created (UTC),Plan\ncus_1,a@example.com,2026-03-14 09:30,pro\n",
        "id,Email\ncus_1,a@example.com\n",
        "id,Customer ID,Plan,Account ID\nsub_1,cus_1,pro,acct_1\n",
        "Customer ID,Plan,Created (UTC),Current Period End (UTC)\ncus_1,pro,2026-03-14,2027-01-14\n",
        "id,Email,old (metadata)\ncus_1,a@example.com,cus_9\n",
    ],
    ids=lambda text: "",
)
def test_without_the_metadata_the_message_names_it_and_hints_at_no_id_of_stripes(form, text):
    with pytest.raises(InvalidInput, match=r"lacks the column 'user_id \(metadata\)'") as refusal:
        read(form(text))
    assert "--column" not in refusal.value.message


def test_the_id_may_come_from_other_metadata_or_from_a_column_that_was_added():
    expected = [("acme", "cus_1"), ("beta", "cus_2")]
    other = CUSTOMERS.replace("user_id", "team")
    assert links(other, columns={"team (metadata)": "id"}) == expected
    assert links(CUSTOMERS.replace("user_id (metadata)", "account_id")) == expected
    assert read(CUSTOMERS.replace("id,", "Customer ID,", 1)) == read(CUSTOMERS)
    by_hand = {"id": "customer", "user_id (metadata)": "id", "Created (UTC)": "created_at"}
    assert read(CUSTOMERS, columns=by_hand) == read(CUSTOMERS)


@each_form
def test_an_id_of_stripes_is_no_accounts_id_in_any_layout(form):
    for title in ("id", "account_id"):
        text = f"{title},name\nacme,A\ncus_1,B\nsub_1,C\n"
        acme, *refused = links(form(text))
        assert acme == ("acme", None)
        assert ["is an id of Stripe's" in error for _, error in refused] == [True, True]
    text = form(CUSTOMERS.replace(",beta", ",cus_2"))
    assert "is an id of Stripe's" in links(text, columns={"user_id (metadata)": "id"})[1][1]


def test_stripes_id_or_plan_is_taken_when_a_column_option_says_so():
    first, _ = read(CUSTOMERS, columns={"id": "id"})
    assert (first.id, first.past.plan) == ("cus_1", None)
    first, _ = read(CUSTOMERS, columns={"Plan": "plan"})
    assert (first.id, first.past.plan) == ("acme", "pro")
    assert links("id\ncus_1\n", columns={"id": "id"}) == [("cus_1", None)]


def test_plan_is_stripes_even_if_the_ids_were_replaced_but_not_in_a_file_of_ones_own():
    assert [(r.id, r.past.plan) for r in read(CUSTOMERS.replace("cus_", "shop"))] == [
        ("shop1", None),
        ("shop2", None),
    ]
    (own,) = read("id,plan,status,delinquent,total_spend\nacme,pro,active,false,9\n")
    assert own.past.plan == "pro"


async def test_a_price_in_the_plan_column_gets_no_hint_to_assign_a_plan(system):
    done = await accounts(system, "id,customer,plan\nacme,cus_1,price_starter\n")
    assert "leave the cell empty" in done.first_bad_lines[0].error
    assert "Did you mean" not in done.first_bad_lines[0].error


def test_an_export_of_the_wrong_kind_is_refused():
    with pytest.raises(InvalidInput, match=r"export of payments\. Export the customers"):
        read("id,Created date (UTC),Customer ID\nch_1,2026-03-14 09:30,cus_1\n")
    text = subscriptions(("cus_1", "active", "acme")).encode()
    for options in (Options(), Options(workspace="acme", meter="events")):
        with pytest.raises(InvalidInput, match="export of subscriptions, which holds no usage"):
            UsageReader(io.BytesIO(text), options)
    (event,) = UsageReader(io.BytesIO(b"id,quantity\nsub_1-jan,5\n"), options)
    assert (event.id, event.quantity) == ("sub_1-jan", 5)
