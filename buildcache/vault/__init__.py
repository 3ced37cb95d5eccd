"""The vault, which stores the pools' data, and the records of which pools and processes keep that data."""
