"""Accounts: registration, status, trials, adjustments by ops, and how they are shown."""
