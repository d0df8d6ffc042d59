"""Runs tallyd under faults, and checks the outcome against a model. See docs/guarantees.md."""
