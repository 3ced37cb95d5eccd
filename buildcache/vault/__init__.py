"""Pools: named, owned and process-bound holds on what lies in the vault."""
