"""The kinds of chaos run. Each module has a `run`, which returns the run's figures."""
