"""Terms set up on the fitted table: their margins, constraints and penalties."""
