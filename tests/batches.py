"""Small batches of usage, so that a few events fill several."""

from contextlib import contextmanager
from unittest.mock import patch

from billing.usage import consumer


@contextmanager
def batches_of(size, entries_per_read):
    class Steady(consumer.BatchSize):
        def __init__(self, ctx):
            self.events = size

        def learn(self, events, seconds):
            pass

    with patch.multiple(
        consumer, BatchSize=Steady, TRICKLE_EVENTS=size // 8, _ENTRIES_PER_READ=entries_per_read
    ):
        yield
