"""Files and folders in general: reading, copying, atomic writes and temporary names."""
