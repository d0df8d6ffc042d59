"""A lease has one owner, and one who has lost it can change nothing."""

from billing.plumbing.redis import Lease

KEY, MARK = "tallyd:a-lease", "tallyd:a-mark"


async def test_a_lease_has_one_owner_until_it_is_released(system):
    first, second = (Lease(system.redis, KEY, 60_000) for _ in "12")
    assert [await each.acquire() for each in (first, second)] == ["acquired", "busy"]
    await system.redis.pexpire(KEY, 30_000)
    assert await first.renew()
    assert await system.redis.pttl(KEY) > 30_000
    assert await first.release("SET", MARK, "7")
    assert await second.acquire(done_at=(MARK, 7)) == "done"
    assert await second.acquire(done_at=(MARK, 8)) == "acquired"


async def test_a_lost_lease_is_not_renewed_and_its_last_command_does_not_run(system):
    first, second = (Lease(system.redis, KEY, 60_000) for _ in "12")
    await first.acquire()
    await system.redis.delete(KEY)
    await second.acquire()
    assert (await first.renew(), await first.release("SET", MARK, "1")) == (False, False)
    assert (await system.redis.exists(MARK), await second.renew()) == (0, True)
