"""Local searches, for a caller that supplies the derivatives with each trial point."""
