import json
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallyd import web
from tests.harness import WEBHOOK_SECRET
from tests.standins import sign

LIMITS = {"/v1/usage": 10 * 2**20, "/webhooks/stripe": 2**20, "/v1/check": 2**18}
ITEMS = [b"[]", b"{}", b"[[[[[[]]]]]]", b'{"a":{"a":{}}}', b"0", b"1.5", b'"ab"', b'"\\\\"']
TEXT = st.text('"\\[{,:a\u2200', max_size=6)
VALUES = st.recursive(
    TEXT | st.integers(),
    lambda inner: st.lists(inner, min_size=1) | st.dictionaries(TEXT, inner, min_size=1),
)


def filled(item, size):
    return b"[" + (item + b",") * ((size - 50) // (len(item) + 1)) + b"0]"


async def post(system, path, body):
    headers = {"Stripe-Signature": sign(body, WEBHOOK_SECRET)}
    return await system.http.post(path, content=body, headers=headers)


@pytest.mark.heavy
async def test_no_shape_of_usage_body_takes_much_memory(system):
    size = LIMITS["/v1/usage"]
    shapes = [filled(item, size - 100) for item in ITEMS]
    shapes += [b"[" * size, b'{"a":' * (size // 5), b'{"metadata":{"a":%s}}' % shapes[0]]
    shapes.append(f'["\u2200",{"[]," * 10**6}0]'.encode("utf-16"))
    for body in shapes:
        tracemalloc.start()
        try:
            response = await system.http.post("/v1/usage", content=body)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        assert (response.status_code, response.json()["error"]) == (413, "body_too_large")
        assert peak < 5 * size, body[:20]


@pytest.mark.parametrize("path", LIMITS)
async def test_every_route_bounds_the_number_of_values(system, path):
    response = await post(system, path, filled(b"0", LIMITS[path]))
    assert response.status_code == 413 and "keys and values" in response.json()["message"]


async def test_a_full_batch_with_json_inside_its_strings_is_taken(system):
    metadata = {f"k{n}": n for n in range(40)} | {"raw": json.dumps([{"a": []}] * 30)}
    events = [{"workspace": "acme", "meter": "events", "metadata": metadata}] * 10_000
    response = await post(system, "/v1/usage", json.dumps(events).encode())
    assert (response.status_code, response.json()["accepted"]) == (202, 10_000)


def separators(value):
    if isinstance(value, dict):
        return 2 * len(value) - 1 + sum(map(separators, value.values()))
    return len(value) - 1 + sum(map(separators, value)) if isinstance(value, list) else 0


@given(VALUES, st.integers(1, 9))
@pytest.mark.heavy
def test_the_count_is_that_of_the_parsed_body(value, step):
    body, count = json.dumps([value, 0], ensure_ascii=False).encode(), separators([value, 0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(web, "_STEP", step)
        assert web.has_too_many_values(body, count - 1) and not web.has_too_many_values(body, count)
