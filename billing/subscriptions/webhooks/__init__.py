"""Stripe's webhooks: `consumer` reads the stream, and `processing` takes each event from there."""
