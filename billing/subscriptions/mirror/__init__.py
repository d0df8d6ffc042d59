"""Subscriptions and customer links in Postgres. Nothing here calls Stripe."""
