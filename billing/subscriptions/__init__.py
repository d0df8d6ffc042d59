"""The mirror of Stripe. Imports run reconcile > webhooks > sync > invoices > mirror."""
