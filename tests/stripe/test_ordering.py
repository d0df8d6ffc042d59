"""Any order and repetition of a subscription's events ends in the same state."""

from hypothesis import given, settings
from hypothesis import strategies as st

from billing.catalog.loader import parse_catalog
from billing.stripe import models
from billing.stripe.events import read_event
from billing.subscriptions.mirror.ordering import VERSIONS, Version, latest_version, prune_versions
from billing.subscriptions.mirror.plan_mapping import PlanColumns, choose_plan, matching_plans
from tallyd_sandbox.stripe_api.store import previous_attributes
from tests.harness import PRICES, catalog_text
from tests.stripe.scenes import T0, sub_event

CATALOG = parse_catalog(catalog_text("pooled"), PRICES)
STATES = st.fixed_dictionaries(
    {
        "status": st.sampled_from(["trialing", "active", "past_due"]),
        "price": st.sampled_from(["price_growth", "price_pro", "price_unknown"]),
        "cancel_at": st.sampled_from([None, T0 + 999]),
    }
)


@st.composite
def lives(draw, longest_step):
    """A subscription's versions in their true order, with many in one second."""
    states = draw(st.lists(STATES, min_size=1, max_size=7))
    states += [states[-1] | {"status": "canceled"}] * draw(st.booleans())
    ids = draw(st.permutations(range(len(states))))
    versions, second, before = [], 0, None
    for id, state in zip(ids, states, strict=True):
        second += draw(st.integers(0, longest_step))
        made = sub_event("updated", second, **state)
        if before:
            made["data"]["previous_attributes"] = previous_attributes(
                before, made["data"]["object"]
            )
        event = read_event(made)
        now, was = models.subscription(event.subject, CATALOG), event.subscription_before(CATALOG)
        versions.append(Version(f"evt_{id}", second, now, was, before is None))
        before = event.subject
    return versions


def mirrored(arrivals):
    kept, plans = [], PlanColumns()
    for version in arrivals:
        kept = prune_versions(
            [*kept, version], lambda v: bool(matching_plans(v.state.terms, CATALOG))
        )
        kept = VERSIONS.validate_python(VERSIONS.dump_python(kept, mode="json"))
        plans, _ = choose_plan(kept, latest_version(kept).state.status, plans, CATALOG)
    return latest_version(kept).state, plans


def shuffled(data, versions):
    repeats = data.draw(st.lists(st.sampled_from(versions), max_size=4))
    return data.draw(st.permutations(versions + repeats))


@settings(max_examples=200)
@given(lives(longest_step=1), st.data())
def test_the_outcome_depends_only_on_which_events_arrived(life, data):
    arrived = data.draw(st.lists(st.sampled_from(life), min_size=1, unique=True))
    assert mirrored(shuffled(data, arrived)) == mirrored(arrived)


@settings(max_examples=200)
@given(lives(longest_step=0), st.data())
def test_a_whole_life_in_one_second_ends_in_its_true_last_state(life, data):
    assert mirrored(shuffled(data, life))[0] == life[-1].state
