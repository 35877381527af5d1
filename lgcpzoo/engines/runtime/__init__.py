"""Services for a running engine: compilation, threads, jobs, checkpoints and progress."""
