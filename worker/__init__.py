"""The worker process: its start and stop, the scheduler, retries and the history of runs."""
