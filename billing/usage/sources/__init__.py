"""Meters whose true totals are in the app's own warehouse, on Postgres or ClickHouse."""
