"""Usage events, from the stream into Postgres: raw events, rollups and counters."""
