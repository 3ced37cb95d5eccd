"""A team's cache, in an object store or on a web server."""
