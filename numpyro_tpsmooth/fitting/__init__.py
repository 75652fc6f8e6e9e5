"""Starting values, the choice among optima, the states' labels, and degenerate optima."""
