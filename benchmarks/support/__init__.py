"""What the benchmark commands share: timing, peers and problems."""
