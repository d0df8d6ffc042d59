"""The part of Stripe's API that tallyd uses, with one file for each resource.

A resource's class inherits from those that it uses, and `account.Account` joins them all.
`routes` says which request does what, and `state` lists all that is remembered.
"""
