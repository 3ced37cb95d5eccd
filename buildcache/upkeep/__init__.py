"""Looking after a root: trim, gc, verify and stats, and the graph of the cache that they share."""
