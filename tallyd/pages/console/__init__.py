"""The ops console, under `/console`."""
