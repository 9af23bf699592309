"""What every layer shares: argument checks, size limits and the geometry of S^n."""
