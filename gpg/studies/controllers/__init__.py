"""Programs for real controllers: one timeline on the clock, and a writer for each format."""
