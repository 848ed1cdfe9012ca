"""What the machine offers: compiled loops, memory, threads and worker processes. No physics."""
