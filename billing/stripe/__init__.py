"""The Stripe adapter: calls to Stripe, and its JSON as typed values."""
