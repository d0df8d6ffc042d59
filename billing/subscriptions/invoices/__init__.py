"""Invoices in Postgres, and what follows from them: arrears, dunning, refunds and disputes."""
