"""The algorithms: store, restore, needs, and moving entries between stores. None of them takes a lock."""
