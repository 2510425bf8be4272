"""Reading and writing spatial weights."""
