"""Ways to climb. They see a vector, a function and a preconditioner, and know no model."""
