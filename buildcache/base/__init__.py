"""What every layer uses: the settings, the log, and sizes and durations as text."""
