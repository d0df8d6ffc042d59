"""What goes to Redis, and what comes back."""

import asyncio
import socket

import pytest
import redis
from hypothesis import given
from hypothesis import strategies as st

from tallyd_client import connection, keys, requests
from tallyd_client.events import encode, make_event
from tallyd_client.scripts import GATE_SCRIPTS, Script
from tests.catalogs import SMALL


def test_a_script_declares_the_keys_that_have_a_fixed_name():
    assert GATE_SCRIPTS["consume"].keys == ("3", keys.META, keys.USAGE, keys.WORKSPACES)
    assert GATE_SCRIPTS["check"].keys == ("2", keys.META, keys.WORKSPACES)
    assert Script("return redis.call('GET', 'tallyd:lease')").keys == ("1", "tallyd:lease")


async def test_consume_stops_when_the_backlog_is_full(start):
    system = await start(SMALL)
    await system.create()
    await system.redis.hset(keys.META, "max_backlog", 1000)
    async with asyncio.timeout(30):
        while not system.gate.consume("acme", "events").warning:
            await asyncio.sleep(0)
    sizes = [len(fields[b"events"]) for _, fields in await system.redis.xrange(keys.USAGE)]
    assert sum(sizes[:-1]) < 1000 <= sum(sizes)


names = st.text(st.characters(exclude_categories=("Cc", "Cs")), min_size=1, max_size=20)


@given(
    names,
    names,
    st.none() | st.integers(-(2**53) + 1, 2**53 - 1),
    names | st.integers(0, 10**20),
    st.none() | st.just("2027-01-05T10:00:00Z") | st.just("1970-01-01"),
    st.none() | st.just("") | names,
    st.none() | st.dictionaries(names, st.text(max_size=9), max_size=2),
)
def test_consume_writes_the_event_that_record_would(workspace, meter, n, id, at, user, metadata):
    fields = workspace, meter, n, id, at, user, metadata
    request, event = requests.consume(*fields), make_event(*fields)
    assert (request.arguments.json, request.event) == (encode([event]), event)


@given(st.lists(st.text(max_size=9), min_size=1, max_size=4))
def test_a_command_is_packed_the_same_without_hiredis(words):
    assert connection.pack is not connection._pack
    assert connection._pack(tuple(words)) == connection.pack(tuple(words))


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        (b"$5\r\na\r\n\xc3\xa9\r\n", "a\r\né"),
        (b"$0\r\n\r\n", ""),
        (b"$-1\r\n", None),
        (b":1\r\n", "1"),
        (b"-OOM no room\r\n", redis.ResponseError),
        (b"-NOSCRIPT\r\n", redis.exceptions.NoScriptError),
        (b"$5\r\nab", ConnectionError),
    ],
)
def test_a_reply_is_read_whole_however_it_is_cut(sent, expected):
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            theirs.sendall(sent)
        trickle = type("Trickle", (), {"recv": lambda _, size: ours.recv(1)})()
        if isinstance(expected, type):
            with pytest.raises(expected):
                connection.read_reply(trickle)
        else:
            assert connection.read_reply(trickle) == expected
