import asyncio
import runpy
import socket

import httpx
import pytest

from tallyd.http_server import serve
from tests.harness import ROOT

# The free plan's daily cap of 20,000 credits is 4,000 of the large model's tokens.
CHAT = {"workspace": "acme", "user": "u1", "prompt": "word " * 20, "max_tokens": 980}


@pytest.fixture
async def app(start, monkeypatch):
    system = await start("ai")
    await system.create()
    monkeypatch.setenv("REDIS_URL", system.variables["REDIS_URL"])
    example, stop = runpy.run_path(ROOT / "examples/streaming.py"), asyncio.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        serving = asyncio.create_task(serve(example["app"], listener, stop))
        async with example["gate"], httpx.AsyncClient(base_url=url, timeout=30) as client:
            client.system, client.example = system, example["answer"].__globals__
            yield client
        stop.set()
        await serving


async def used_once_no_hold_is_open(app):
    async with asyncio.timeout(30):
        while (now := app.system.gate.check("acme", "large_model_tokens")).held:
            await asyncio.sleep(0.02)
    await app.system.run("aggregate_usage")
    assert await app.system.used(meter="credits") == now.used * 5
    return now.used


async def test_of_ten_streams_at_once_only_those_run_that_fit(app):
    all_asked, model = asyncio.Event(), app.example["model"]

    async def waiting(*arguments):
        await all_asked.wait()
        async for token in model(*arguments):
            yield token

    app.example["model"] = waiting
    requests = [app.build_request("POST", "/chat", json=CHAT) for _ in range(10)]
    answers = await asyncio.gather(*(app.send(request, stream=True) for request in requests))
    all_asked.set()
    await asyncio.gather(*(answer.aread() for answer in answers))
    assert [each.text for each in answers if each.status_code == 200] == [CHAT["prompt"]] * 4
    refusals = [each.json()["detail"]["refused_by"] for each in answers if each.status_code == 429]
    assert refusals == [{"per": "day", "each": "account"}] * 6
    assert await used_once_no_hold_is_open(app) == 4 * 40


@pytest.mark.parametrize("ending", ["the reader leaves", "the model fails"])
async def test_a_broken_stream_is_charged_for_what_it_used(app, ending):
    async def model(*_):
        yield "one "
        if ending == "the model fails":
            raise ConnectionError
        await asyncio.Event().wait()

    app.example["model"] = model
    async with app.stream("POST", "/chat", json=CHAT) as answer:
        assert await anext(answer.aiter_text()) == "one "
    assert await used_once_no_hold_is_open(app) == 21
