"""Programs that we did not write, and the little it takes to drive them."""
