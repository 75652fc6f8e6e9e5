"""The formula level's model: what users specify, and its binding to a table."""
