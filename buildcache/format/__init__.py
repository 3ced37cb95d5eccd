"""How hashes, entries and records are encoded. Released formats never change."""
