"""What a root remembers beside its entries, such as counters. Losing it can never cause a wrong hit."""
