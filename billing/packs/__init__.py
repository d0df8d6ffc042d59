"""The ledger of prepaid packs: what is stored, its replay, and what it adds to a limit."""
