"""What customers, the app and another product do during a chaos run."""
