"""A remote: a slower place with the same entries and content, reached through obstore."""
