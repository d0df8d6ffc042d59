"""What this process has allowed from memory, and Redis's figures do not include yet."""

import threading
from dataclasses import dataclass, field

from tallyd_client.recent import Key
from tallyd_client.recorder import Recorder

# (account, meter, period's start, a cap's scope)
Slot = tuple[str, str, str, str]


@dataclass(slots=True)
class Tab:
    units: int = 0
    # A gauge's newest reading, by workspace.
    readings: dict[str, int] = field(default_factory=dict)
    # The units and expiry of holds, by id. Those that Redis's figure has and that ended are negative.
    holds: dict[Key, tuple[int, float]] = field(default_factory=dict)
    # The recorder's number for the last of its events.
    last: int = 0

    def held(self, now: float) -> int:
        return sum(units for units, until in self.holds.copy().values() if now < until)


class Unsent:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self.tabs: dict[Slot, Tab] = {}
        self.lock = threading.Lock()

    def is_sent(self, number: int) -> bool:
        return number <= self._recorder.sent

    def units(self, account: str, now: float) -> str:
        """The room that Redis must leave for what it has not been sent, as ";slot=units..."."""
        return "".join(
            f";{':'.join(filter(None, slot[1:]))}={units}"
            for slot, tab in self.tabs.copy().items()
            if slot[0] == account
            and not self.is_sent(tab.last)
            and (units := tab.units + tab.held(now)) > 0
        )

    def close(self, slot: Slot) -> None:
        """For when there is a new figure. It may lack the units: Redis can answer and refuse writes."""
        with self.lock:
            if (tab := self.tabs.get(slot)) and self.is_sent(tab.last):
                del self.tabs[slot]
