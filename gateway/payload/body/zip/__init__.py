"""ZIP containers: one that is streamed, and one of which any range can be sent."""
