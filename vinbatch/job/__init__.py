"""Plain data: items, plans, receipts, the work directory and errors."""
