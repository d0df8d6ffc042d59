"""Every route of the API refuses what it does not know, and does none of its work."""

import re

from tallyd.api import openapi_document
from tests.harness import ADMIN

NAMES = {"id": "acme", "job": "expire_trials", "run_id": "1"}
# Objects whose keys are the caller's own. A job checks its own arguments.
OPEN = {"metadata", "run_job"}


def operations():
    """All but Stripe's webhook and the health check, whose callers are not the app's."""
    return [
        (verb, re.sub(r"{(\w+)}", lambda name: NAMES.get(name[1], "events"), path), operation)
        for path, verbs in openapi_document()["paths"].items()
        for verb, operation in verbs.items()
        if "security" in operation
    ]


async def test_every_route_refuses_an_unknown_field_and_an_unknown_parameter(system):
    await system.create()
    before, wrong = await system.account(), []
    for verb, path, _ in operations():
        for given in ({"json": {"misspelt": 1}}, {"params": {"misspelt": 1}}):
            answer = await system.http.request(verb, path, headers=ADMIN, **given)
            if answer.status_code != 422 or "misspelt" not in answer.text:
                wrong.append((verb, path, given, answer.status_code))
    assert len(operations()) > 50 and wrong == []
    assert await system.account() == before


def test_no_object_inside_a_body_takes_unknown_fields():
    schemas, seen = openapi_document()["components"]["schemas"], []

    def walk(name, schema):
        if "$ref" in schema:
            schema = schemas[schema["$ref"].rpartition("/")[2]]
        if schema.get("type") == "object" and name not in OPEN:
            seen.append(name)
            assert schema.get("additionalProperties") is False, name
        # The alternatives of an object only say which of its fields go together.
        kinds = () if "properties" in schema else schema.get("anyOf", ())
        for inner in (*kinds, schema.get("items")):
            if inner:
                walk(name, inner)
        for field, inner in schema.get("properties", {}).items():
            walk(field, inner)

    for _, _, operation in operations():
        if body := operation.get("requestBody"):
            walk(operation["operationId"], body["content"]["application/json"]["schema"])
    assert len(seen) > 20


async def test_a_route_without_a_body_takes_the_empty_one_that_clients_send(system):
    await system.create()
    for body, status in {"": 200, "{}": 200, "null": 200, "[1]": 422, "plan=pro": 422}.items():
        answer = await system.http.put("/v1/accounts/acme/workspaces/eu", content=body)
        assert answer.status_code == status, body


async def test_a_trial_is_not_spent_on_another_plan_than_the_one_asked_for(system):
    await system.http.put("/v1/accounts/acme", json={"trial": False})
    answer = await system.http.post("/v1/accounts/acme/trial", json={"plan": "starter"})
    assert answer.status_code == 422
    assert answer.json()["message"] == "Unknown field 'plan'; this route takes none."
    assert (await system.account())["trial_ends_at"] is None
