"""What every package uses: errors, input checks, backends, memory, threads and progress."""
