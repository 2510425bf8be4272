"""Log-determinants, traces and solves for I − ρA. Arrays only."""
