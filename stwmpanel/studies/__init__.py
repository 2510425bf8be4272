"""Many fits from one."""
