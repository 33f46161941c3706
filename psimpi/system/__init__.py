"""What the operating system grants this process: memory and cores."""
