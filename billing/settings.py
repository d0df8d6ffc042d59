"""The stable names for making the `Settings` that `billing.context.open_context` takes."""

from billing.plumbing.settings import Settings, environment, load_settings

__all__ = ["Settings", "environment", "load_settings"]
