"""Bringing a subscription, a customer, a payment or a whole account up to date with Stripe."""
