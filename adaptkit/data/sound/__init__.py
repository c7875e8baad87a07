"""Sources of samples: files, containers, parts of recordings and live streams."""
