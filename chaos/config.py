"""The size of a run, and its rounds. In each, the clock moves, traffic and faults meet, and the
work finishes, so that what is due can be decided."""

from dataclasses import dataclass
from datetime import UTC, datetime

DAY = 86_400
# A minute past the hour, so that no round straddles a scheduled job.
START = int(datetime(2027, 1, 1, 0, 1, tzinfo=UTC).timestamp())


@dataclass(frozen=True)
class Round:
    # The days that have traffic. With several, every worker is down through all of them.
    days: tuple[float, ...]
    kills: int = 0
    server_faults: tuple[str, ...] = ()
    # Each service hangs once for longer than tallyd waits.
    long_hangs: bool = False

    @property
    def times(self) -> list[int]:
        return [START + int(day * DAY) for day in self.days]

    @property
    def workers_down(self) -> bool:
        return len(self.days) > 1


@dataclass(frozen=True)
class RunConfig:
    accounts: int
    events: int
    webhooks: int
    rounds: tuple[Round, ...]
    # The kills of a round, and its traffic, are spread over this long.
    fault_seconds: float = 0
    freeze_seconds: float = 0
    limit_seconds: float = 300


FULL = RunConfig(
    accounts=1000,
    events=1_000_000,
    webhooks=10_000,
    rounds=(
        Round((0.25,), 10, ("restart_redis",)),
        Round((5.5,), 10, ("freeze_postgres",)),
        Round((28.5, 29.5, 30.5), 10, long_hangs=True),
        Round((45,), 10, ("freeze_redis",)),
        Round((65,), 10, ("restart_postgres",)),
        Round((90.5,), 10),
    ),
    fault_seconds=10,
    freeze_seconds=10,
    limit_seconds=1500,
)
SHORT = RunConfig(
    accounts=60,
    events=20_000,
    webhooks=600,
    rounds=(
        Round((0.25,)),
        # All in one round, so that the leases of the dead are waited for only once.
        Round((5.5,), 8, ("restart_redis", "freeze_postgres", "freeze_redis", "restart_postgres")),
        Round((28.5, 29.5, 30.5)),
        Round((90.5,)),
    ),
    fault_seconds=6,
    freeze_seconds=2,
)
# The second round is the one that is lost: one catch-up after the first, and no reconcile.
REDIS_LOSS = RunConfig(1000, 40_000, 4000, (Round((0.25,)), Round((0.251,))), limit_seconds=600)
SHORT_REDIS_LOSS = RunConfig(40, 2000, 200, REDIS_LOSS.rounds)
# A round for each scene of `scenarios/failover.py`. The clock is set for the first, and then runs on.
_SCENES = tuple(Round((0.25 + n / 5000,)) for n in range(6))
FAILOVER = RunConfig(1000, 120_000, 4000, _SCENES, fault_seconds=6, limit_seconds=900)
SHORT_FAILOVER = RunConfig(40, 6000, 400, _SCENES, fault_seconds=2, limit_seconds=500)
# A round for each wave of `scenarios/apps.py`, which makes its own accounts and traffic. A day's second
# wave comes after the first one's holds have expired.
APPS = RunConfig(0, 0, 0, tuple(Round((day + part,)) for day in range(4) for part in (0.01, 0.1)))
SHORT_APPS = RunConfig(0, 0, 0, tuple(Round((day,)) for day in (0.01, 0.1, 1.01, 2.01)))
