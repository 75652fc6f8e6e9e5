"""`Fit`, and what users get from one."""
