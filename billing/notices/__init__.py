"""Delivering notices from the outbox: emails to customers, and events for the app's webhook."""
