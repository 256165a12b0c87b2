"""Data sets as JSON, XML and text, and small ones held whole as records."""
