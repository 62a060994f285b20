"""What every layer uses: errors, input checks, the table cache, memory limits and progress."""
