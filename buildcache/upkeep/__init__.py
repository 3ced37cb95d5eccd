"""Looking after a root: one survey of it, and trim, gc, verify and stats on top of that."""
