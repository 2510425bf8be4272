"""Labels on the estimates."""
