"""The cache folder: its layout, its stored content, and the seal that shows an edit."""
