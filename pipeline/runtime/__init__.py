"""Where a run is kept, where its tasks execute, and how it shows progress."""
