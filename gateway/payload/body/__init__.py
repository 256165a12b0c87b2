"""Response bodies: plans of pieces, their containers, and the memory in which they are sent."""
