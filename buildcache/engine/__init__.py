"""The algorithms: store, restore, needs, and moving entries between storages. None of them takes a lock."""
