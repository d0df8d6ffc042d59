"""The servers and processes that a chaos run starts, and the faults that it injects."""
