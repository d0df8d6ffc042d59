"""Loaded by schemathesis: it leads requests to things that exist, and checks each refusal."""

import re
import zlib
from pathlib import Path

import schemathesis
from schemathesis import GenerationMode

KNOWN = {
    "workspace": "acme",
    "meter": "events",
    "plan": "team",
    "addon": "archive",
    "pack": "small",
    "bucket": "read",
    "feature": "sso",
    "resource": "seats",
    "job": "expire_trials",
    "customer": "cus_spare",
    "until": "2099-01-01T00:00:00Z",
    "expires_at": "2099-01-01T00:00:00Z",
}
# The account for each operation that needs another than the subscriber acme, or would spoil it.
ACCOUNTS = {
    "start_checkout": "buyer",
    "start_trial": "newcomer",
    "extend_trial": "buyer",
    "link_customer": "linked",
    "assign_plan": "linked",
    "cancel": "leaver",
    "refund": "refunded",
    "erase_account": "erased",
    "add_workspace": "mover",
    "remove_workspace": "mover",
}
# Rules that rest on the catalog, the clock, a job or another field, which a JSON Schema cannot
# state. The document gives each of them in words.
UNSTATABLE = re.compile(
    r"unknown_(meter|plan|bucket|resource|addon|pack|currency)|promotion_code|_not_for_sale|time_out_of_range|invalid_query"
    r"|before 1970|an hour ahead|too far in the future|must be after start|is not a locale"
    r"|lifetime must be from 1s|from 1s to 366d|at most 3660d|metadata must not be|invalid_arguments"
    r"|not sold by the seat|user_required|in the next 100 years|who needs each|not_adjustable"
    r"|until needs a plan|The limit of \S+ must be|reason_required"
)


@schemathesis.hook
def before_call(ctx, case, kwargs):
    """Three requests in four. Random names alone would get little but 404."""
    drawn = repr((case.path_parameters, case.query, case.body)).encode(errors="replace")
    if not case.meta.generation.mode.is_positive or zlib.crc32(drawn) % 4 == 0:
        return
    operation = case.operation.definition.raw["operationId"]
    known = KNOWN | ({"workspace": "spare"} if ACCOUNTS.get(operation) == "mover" else {})
    if operation == "set_cap":
        known |= {"meter": "credits"}
        case.body |= {"per": "window", "each": "user"}
    for given in (case.path_parameters, case.query, case.body):
        if isinstance(given, dict):
            given.update({name: known[name] for name in given.keys() & known if given[name]})
    if "id" in case.path_parameters:
        case.path_parameters["id"] = ACCOUNTS.get(operation, "acme")
    if case.path.startswith("/v1/views/"):
        case.path_parameters["name"] = "dropped" if case.method == "DELETE" else "kept"
        if case.method == "PUT":
            case.body["query"] = "SELECT 1 AS one"


@schemathesis.hook
def after_call(ctx, case, response):
    if response.status_code < 300:
        with Path("succeeded").open("a") as log:
            print(case.operation.definition.raw["operationId"], file=log)


@schemathesis.check
def no_stricter_than_documented(ctx, response, case):
    if case.meta.generation.mode is GenerationMode.POSITIVE and response.status_code in (400, 422):
        assert UNSTATABLE.search(response.text), f"The document allows this: {response.text}"
