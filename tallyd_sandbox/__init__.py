"""A local Stripe, for rehearsing payments. Production never imports it."""
