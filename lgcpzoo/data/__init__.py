"""Windows, patterns, rasters, surveys and dates, with their readers and writers."""
