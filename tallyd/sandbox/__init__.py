"""Running `tallyd_sandbox` inside `tallyd up --sandbox`. Only `host` imports it."""
